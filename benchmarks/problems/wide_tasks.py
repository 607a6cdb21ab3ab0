"""Training tasks whose layers are as wide as real ones. Each run takes tens of seconds."""

import copy
from functools import cache
from pydoc_data.topics import topics

import geoopt
import torch
import torch.nn.functional as F
from torch import nn

from torch_riemls.nn import constrain

from .tasks import Task, classifier, fixed, noisy_digits, orthogonal, patches, split, word_ids

ENCODER = "sentence-transformers/all-MiniLM-L6-v2"


def atoms() -> Task:
    """A sparse autoencoder that builds a patch from 16 of 1,536 unit vectors."""
    x = patches("china.jpg", 8, 30_000).flatten(1)
    encoder = nn.Linear(192, 1536)
    decoder = constrain(nn.Linear(1536, 192, bias=False), "weight", geoopt.Sphere(), dim=0)

    def loss(x):
        codes = encoder(x)
        is_kept = codes >= codes.detach().topk(16).values[:, -1:]
        return F.mse_loss(decoder(codes * is_kept), x)

    return split(nn.ModuleList([encoder, decoder]), loss, 512, 200, 6 * (x - x.mean(1, True)))


def characters() -> Task:
    """Predicts a character from eight, through 768 unit rows and an orthogonal bottleneck."""
    text = " ".join(word for topic in topics.values() for word in topic.split())
    windows = torch.tensor(list(text.encode("ascii", "ignore"))).unfold(0, 9, 3)
    model = nn.Sequential(
        nn.Embedding(128, 72),
        nn.Flatten(),
        constrain(nn.Linear(576, 768), "weight", geoopt.Sphere()),
        nn.GELU(),
        orthogonal(nn.Linear(768, 160)),
        nn.LayerNorm(160),
        nn.Linear(160, 128),
    )
    return classifier(model, 512, 200, windows[:, :-1], windows[:, -1])


@cache
def _encoder_and_lines():
    """The lines of the 20 longest topics of Python's manual, as tokens, each with its topic."""
    import transformers

    transformers.logging.disable_progress_bar()
    longest = sorted(set(topics.values()), key=lambda text: (-len(text), text))[:20]
    labels = {
        line.strip(): label
        for label, text in enumerate(longest)
        for line in text.splitlines()
        if len(line.split()) > 5
    }
    with torch.random.fork_rng():
        body = transformers.AutoModel.from_pretrained(ENCODER, add_pooling_layer=False)
    tokenizer = transformers.AutoTokenizer.from_pretrained(ENCODER)
    tokens = tokenizer(
        list(labels), padding=True, truncation=True, max_length=12, return_tensors="pt"
    )
    return body, tokens.input_ids, tokens.attention_mask, torch.tensor(list(labels.values()))


def encoder() -> Task:
    """Fine-tunes three layers of a pretrained encoder, which a new network's rate would ruin."""
    pretrained, *data = _encoder_and_lines()
    body, head = copy.deepcopy(pretrained).train(), nn.Linear(384, 20)
    del body.encoder.layer[3:]
    body.embeddings.requires_grad_(False)

    def loss(ids, mask, topic):
        weights = mask / mask.sum(1, keepdim=True)
        mean_state = (weights[..., None] * body(ids, mask).last_hidden_state).sum(1)
        return F.cross_entropy(head(mean_state), topic)

    return split(nn.ModuleList([body, head]), loss, 16, 150, *data)


def sines() -> Task:
    """Twenty sines, through an orthogonal output layer."""
    model = nn.Sequential(nn.Linear(20, 768), nn.Tanh(), orthogonal(nn.Linear(768, 20)))
    x = torch.randn(20_000, 20, generator=fixed())
    return split(model, lambda x: F.mse_loss(model(x), x.sin()), 64, 200, x)


def tall() -> Task:
    """The README's example. Its columns of 768 entries must gather on a few units to bend them."""
    model = nn.Sequential(orthogonal(nn.Linear(20, 768)), nn.Tanh(), nn.Linear(768, 1))
    x = torch.randn(20_000, 20, generator=fixed())
    return split(model, lambda x: F.mse_loss(model(x), x[:, :1].sin()), 64, 200, x)


def inpainting() -> Task:
    """A residual network of width 768 fills in the hidden half of a patch's pixels."""
    clean = patches("flower.jpg", 8, 30_000).flatten(1) - 0.3
    first, last = nn.Linear(192, 768), nn.Linear(768, 192)
    branch = nn.Sequential(nn.LayerNorm(768), nn.Linear(768, 768), nn.SiLU())
    is_shown = torch.rand(clean.shape, generator=fixed()) < 0.5

    def loss(shown, clean):
        x = first(shown)
        return F.l1_loss(last(x + branch(x)), clean)

    return split(nn.ModuleList([first, branch, last]), loss, 256, 200, clean * is_shown, clean)


def attention() -> Task:
    """A transformer layer of width 320, with 1,280 hidden units, predicts the next word."""
    ids = word_ids(600)
    tokens, places = nn.Embedding(600, 320), nn.Embedding(16, 320)
    for table in (tokens, places):
        nn.init.normal_(table.weight, std=0.02)
    layer = nn.TransformerEncoderLayer(320, 5, 1280, 0.1, "gelu", batch_first=True)
    head, mask = nn.Linear(320, 600), nn.Transformer.generate_square_subsequent_mask(16)

    def loss(words):
        states = layer(tokens(words[:, :-1]) + places.weight, mask, is_causal=True)
        return F.cross_entropy(head(states).mT, words[:, 1:])

    windows = ids[: len(ids) // 17 * 17].view(-1, 17)
    return split(nn.ModuleList([tokens, places, layer, head]), loss, 16, 150, windows)


def convolutions() -> Task:
    """Classifies digits by filters of 576 and 864 entries. The second set is orthogonal."""
    model = nn.Sequential(
        nn.Unflatten(1, (1, 8, 8)),
        nn.Conv2d(1, 64, 3),
        nn.ReLU(),
        nn.Conv2d(64, 96, 3),
        nn.BatchNorm2d(96),
        nn.ReLU(),
        orthogonal(nn.Conv2d(96, 256, 3)),
        nn.BatchNorm2d(256),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(1024, 10),
    )
    return classifier(model, 64, 200, *noisy_digits())


def many_rows() -> Task:
    """A picture from Fourier features of position, by batches four times as long as the width."""
    picture = patches("china.jpg", 400, 1)[0]
    places = torch.cartesian_prod(*2 * [torch.linspace(0, 1, 400)])
    frequencies = 40 * torch.randn(2, 64, generator=fixed())
    model = nn.Sequential(
        nn.Linear(128, 512), nn.GELU(), nn.Linear(512, 512), nn.GELU(), nn.Linear(512, 3)
    )

    def loss(place, colour):
        angles = place @ frequencies
        return F.mse_loss(model(torch.cat([angles.sin(), angles.cos()], 1)), colour)

    return split(model, loss, 2048, 150, places, picture.flatten(0, 1))


TUNED_ON = atoms, characters, encoder, sines, tall, many_rows
# These played no part in the choice of the optimizers' constants.
HELD_BACK = inpainting, attention, convolutions
TASKS = {make.__name__: make for make in TUNED_ON + HELD_BACK}
