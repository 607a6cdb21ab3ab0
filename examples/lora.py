"""Orthogonal LoRA adapters on distilgpt2, in transformers' Trainer with PEFT, beside tuned AdamW.

It learns the style of Python's language reference, is stopped halfway, and resumes. It downloads
the model (350 MB), takes a few minutes on a CPU, and needs: pip install transformers peft
"""

from pydoc_data.topics import topics

import geoopt
import peft
import torch
import transformers

from torch_riemls import RiemannianSOAP
from torch_riemls.nn import constrain

MODEL, FOLDER = "distilbert/distilgpt2", "output/lora"
STEPS, BATCH, LENGTH = 100, 2, 32
ADAMW_RATES = 1e-3, 3e-3, 1e-2


def passages():
    """For training, and from other topics to hold out."""
    tokenize = transformers.AutoTokenizer.from_pretrained(MODEL)
    lines = list(dict.fromkeys(" ".join(topics.values()).splitlines()))  # some topics repeat others
    text = " ".join(" ".join(lines).split())
    tokens = torch.tensor(tokenize(text, verbose=False)["input_ids"])
    rows = [{"input_ids": row, "labels": row} for row in tokens.split(LENGTH)[:-1]]
    return rows[: -len(rows) // 5], rows[-len(rows) // 5 :: 10]


def adapted_model(is_orthogonal):
    torch.manual_seed(0)
    base = transformers.AutoModelForCausalLM.from_pretrained(MODEL)
    config = peft.LoraConfig(r=8, target_modules=["c_attn", "c_fc"], fan_in_fan_out=True)
    model = peft.get_peft_model(base, config)
    if is_orthogonal:  # an adapter's file holds no constraints, so do this for a loaded one too
        constrain(model, "*.lora_A.*.weight", geoopt.Stiefel())
    return model


class StopHalfway(transformers.TrainerCallback):
    def on_step_end(self, args, state, control, **_):
        control.should_save = control.should_training_stop = state.global_step == STEPS // 2


def trainer(model, data, optimizer=None, callbacks=None, **settings):
    arguments = transformers.TrainingArguments(
        FOLDER,
        max_steps=STEPS,
        warmup_steps=STEPS // 20,
        per_device_train_batch_size=BATCH,
        label_names=["labels"],
        save_strategy="no",
        report_to="none",
        disable_tqdm=True,
        **settings,
    )
    return transformers.Trainer(
        model,
        arguments,
        train_dataset=data[0],
        eval_dataset=data[1],
        optimizers=(optimizer, None),
        callbacks=callbacks,
    )


def orthogonal_trainer(data, callbacks=None):
    model = adapted_model(is_orthogonal=True)
    return trainer(model, data, RiemannianSOAP(model.parameters()), callbacks)


def main(rates=ADAMW_RATES):
    data = passages()
    first_half = orthogonal_trainer(data, [StopHalfway()])
    losses = {"Untrained": first_half.evaluate()["eval_loss"]}
    first_half.train()
    resumed = orthogonal_trainer(data)
    resumed.train(resume_from_checkpoint=f"{FOLDER}/checkpoint-{STEPS // 2}")
    losses["RiemannianSOAP, orthogonal, no rate"] = resumed.evaluate()["eval_loss"]
    for rate in rates:
        baseline = trainer(adapted_model(is_orthogonal=False), data, learning_rate=rate)
        baseline.train()
        losses[f"AdamW, unconstrained, at {rate:g}"] = baseline.evaluate()["eval_loss"]

    for name, loss in losses.items():
        print(f"{name}: held-out loss {loss:.3f}")
    factors = [p for name, p in resumed.model.named_parameters() if "lora_A" in name]
    error = max((a @ a.T - torch.eye(len(a), device=a.device)).abs().max() for a in factors)
    print(f"Orthogonality error {error:.1e}")


if __name__ == "__main__":
    main()
