// A page opened from a file may not start a web worker, and the theme's search runs in one.
// This runs the worker's script in a hidden frame instead. The theme knows this file by its name,
// and would otherwise fetch one from the network.
if (location.protocol === "file:") {
  window.Worker = class extends EventTarget {
    #scope;

    constructor(url) {
      super();
      const frame = document.createElement("iframe");
      frame.style.display = "none";
      frame.srcdoc = `<script src="${encodeURI(decodeURI(url))}"></script>`;
      this.#scope = new Promise((resolve) => {
        frame.onload = () => {
          const scope = frame.contentWindow;
          scope.postMessage = (data) => this.dispatchEvent(new MessageEvent("message", { data }));
          resolve(scope);
        };
      });
      document.body.append(frame);
    }

    postMessage(data) {
      this.#scope.then((scope) => scope.dispatchEvent(new MessageEvent("message", { data })));
    }
  };
}
