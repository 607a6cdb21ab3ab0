"""Mini-batch training tasks with manifold-constrained layers: float32, offline, seconds each."""

import math
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pydoc_data.topics import topics

import geoopt
import torch
import torch.nn.functional as F
from sklearn import datasets
from sklearn.feature_extraction.image import extract_patches_2d
from torch import Tensor, nn

from torch_riemls.nn import constrain


@dataclass
class Task:
    """`loss(*batch())` is a training loss; `loss(*held_out)` in eval mode judges the result."""

    model: nn.Module
    batch: Callable[[], tuple[Tensor, ...]]
    loss: Callable[..., Tensor]
    held_out: tuple[Tensor, ...]
    budget: int  # closure calls


def orthogonal(layer: nn.Module, name: str = "weight") -> nn.Module:
    return constrain(layer, name, geoopt.Stiefel())


def fixed() -> torch.Generator:
    """For data, which must not change with the seed of a run."""
    return torch.Generator().manual_seed(0)


def split(model, loss, size: int, budget: int, *data: Tensor) -> Task:
    order = torch.randperm(len(data[0]), generator=fixed())
    held, train = order[: len(order) // 5], order[len(order) // 5 :]

    def batch():
        rows = train[torch.randint(len(train), (size,))]
        return tuple(each[rows] for each in data)

    return Task(model, batch, loss, tuple(each[held] for each in data), budget)


def classifier(model, size: int, budget: int, x: Tensor, y: Tensor) -> Task:
    return split(model, lambda x, y: F.cross_entropy(model(x), y), size, budget, x, y)


@cache
def noisy_digits(copies: int = 10) -> tuple[Tensor, Tensor]:
    """So noisy that no model fits every sample."""
    x, y = map(torch.tensor, datasets.load_digits(return_X_y=True))
    x = (x.float() / 16).repeat(copies, 1)
    return x + 0.3 * torch.randn(x.shape, generator=fixed()), y.repeat(copies)


@cache
def patches(image: str, side: int, count: int) -> Tensor:
    pixels = datasets.load_sample_image(image) / 255
    cut = extract_patches_2d(pixels, (side, side), max_patches=count, random_state=0)
    return torch.tensor(cut, dtype=torch.float32)


@cache
def thumbnail(image: str, stride: int) -> Tensor:
    return torch.tensor(datasets.load_sample_image(image)[::stride, ::stride] / 255).float()


@cache
def word_ids(vocabulary: int) -> Tensor:
    """Python's reference manual, without all but its most frequent words."""
    text = re.findall("[a-z]+", " ".join(topics.values()).lower())
    ids = {word: i for i, (word, _) in enumerate(Counter(text).most_common(vocabulary))}
    return torch.tensor([ids[word] for word in text if word in ids])


def ancestors() -> Tensor:
    """For each node of a ternary tree, ones at the nodes on its way to the root."""
    parents = torch.arange(-1, 363).div(3, rounding_mode="floor")
    path = torch.eye(364)
    for node in range(1, 364):
        path[node] += path[parents[node]]
    return path


def mlp() -> Task:
    model = nn.Sequential(
        orthogonal(nn.Linear(64, 64)),
        nn.ReLU(),
        nn.Dropout(0.2),
        orthogonal(nn.Linear(64, 64)),
        nn.ReLU(),
        nn.Linear(64, 10),
    )
    return classifier(model, 64, 800, *noisy_digits())


def cnn() -> Task:
    model = nn.Sequential(
        nn.Unflatten(1, (1, 8, 8)),
        nn.Conv2d(1, 8, 3),
        nn.BatchNorm2d(8),
        nn.ReLU(),
        orthogonal(nn.Conv2d(8, 16, 3)),
        nn.BatchNorm2d(16),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(256, 10),
    )
    return classifier(model, 32, 600, *noisy_digits())


def rnn() -> Task:
    class Reader(nn.Module):
        def __init__(self):
            super().__init__()
            self.cell = orthogonal(nn.RNN(2, 32, batch_first=True), "weight_hh_l0")
            self.head = nn.Linear(32, 10)

        def forward(self, x):
            return self.head(self.cell(x.view(-1, 32, 2))[1][0])

    return classifier(Reader(), 64, 600, *noisy_digits())


def transformer() -> Task:
    text = torch.tensor(list("".join(topics.values()).encode("ascii", "ignore")[:330_000]))
    windows = text.view(-1, 33)

    class Model(nn.Module):
        def __init__(self):
            super().__init__()
            self.tokens, self.places = nn.Embedding(128, 32), nn.Parameter(torch.zeros(32, 32))
            self.block = nn.TransformerEncoderLayer(
                32, 2, 64, 0.0, batch_first=True, norm_first=True
            )
            orthogonal(self.block, "self_attn.in_proj_weight")
            self.head = nn.Linear(32, 128)

        def forward(self, x):
            mask = nn.Transformer.generate_square_subsequent_mask(32)
            return self.head(self.block(self.tokens(x) + self.places, mask, is_causal=True))

    model = Model()
    return split(model, lambda w: F.cross_entropy(model(w[:, :-1]).mT, w[:, 1:]), 16, 600, windows)


def autoencoder() -> Task:
    model = nn.Sequential(
        orthogonal(nn.Linear(108, 48)),
        nn.GELU(),
        nn.Linear(48, 16),
        nn.Linear(16, 48),
        nn.GELU(),
        orthogonal(nn.Linear(48, 108)),
    )
    x = patches("china.jpg", 6, 10_000).flatten(1)
    return split(model, lambda x: F.mse_loss(model(x), x), 64, 800, x)


def tree() -> Task:
    """Distances in a ternary tree of 364 nodes, embedded in the Poincaré ball."""
    path = ancestors()
    pairs = torch.triu_indices(364, 364, 1)
    hops = torch.cdist(path, path, p=1)[pairs[0], pairs[1]]
    model, ball = nn.Embedding(364, 5), geoopt.PoincareBall()
    nn.init.normal_(model.weight, std=0.05)
    constrain(model, "weight", ball)

    def loss(i, j, hops):
        return F.mse_loss(ball.dist(model(i), model(j)), 0.7 * hops)

    return split(model, loss, 256, 800, *pairs, hops)


def prototypes() -> Task:
    """A cosine classifier, whose class vectors lie on a sphere."""
    body = nn.Sequential(nn.Linear(64, 48), nn.GELU(), nn.Linear(48, 16))
    head = constrain(nn.Linear(16, 10, bias=False), "weight", geoopt.Sphere())

    def loss(x, y):
        return F.cross_entropy(10 * head(F.normalize(body(x))), y)

    return split(nn.ModuleList([body, head]), loss, 64, 600, *noisy_digits())


def mixture() -> Task:
    """Four Gaussians with SPD covariances. The loss is in nats for each 8-bit pixel."""
    x = patches("flower.jpg", 3, 10_000).mean(-1).flatten(1)
    x = x + torch.rand(x.shape, generator=fixed()) / 256
    model = nn.ParameterDict(
        {
            "logits": torch.zeros(4),
            "means": x[torch.randint(len(x), (4,))],
            "covariances": 0.1 * torch.eye(9).repeat(4, 1, 1),
        }
    )
    constrain(model, "covariances", geoopt.SymmetricPositiveDefinite())

    def loss(x):
        factor = torch.linalg.cholesky(model.covariances)
        white = torch.linalg.solve_triangular(factor, (x - model.means[:, None]).mT, upper=False)
        weights = model.logits.log_softmax(0) - factor.diagonal(0, 1, 2).log().sum(1)
        likelihood = (weights[:, None] - white.square().sum(1) / 2).logsumexp(0).mean()
        return math.log(256 * math.sqrt(2 * math.pi)) - likelihood / 9

    return split(model, loss, 128, 500, x)


def ratings() -> Task:
    """A factorization whose tables start 100 times apart in scale, and whose rare rows abound."""
    data = fixed()
    left, right = torch.randn(2, 300, 4, generator=data)
    i, j = torch.multinomial(
        1 / torch.arange(10.0, 310).expand(2, -1), 40_000, True, generator=data
    )
    y = (left[i] * right[j]).sum(1) + 0.5 * torch.randn(len(i), generator=data)
    users, items = nn.Embedding(300, 8), nn.Embedding(300, 8)
    nn.init.normal_(items.weight, std=0.01)

    def loss(i, j, y):
        return F.mse_loss((users(i) * items(j)).sum(1), y)

    return split(nn.ModuleList([users, items]), loss, 128, 1000, i, j, y)


def summed() -> Task:
    """A sum of squared errors, with features and targets that nobody has standardized."""
    x, y = (torch.tensor(a).float() for a in datasets.make_friedman1(5000, noise=1, random_state=0))
    model = nn.Sequential(
        nn.Linear(10, 32), nn.SiLU(), orthogonal(nn.Linear(32, 32)), nn.SiLU(), nn.Linear(32, 1)
    )

    def loss(x, y):
        return F.mse_loss(model(x)[:, 0], y, reduction="sum")

    return split(model, loss, 64, 800, x * torch.logspace(0, 1, 10), y)


def small_batch() -> Task:
    """Four samples at a time. Each hidden unit's weights lie on a sphere."""
    hidden = constrain(nn.Linear(64, 32), "weight", geoopt.Sphere())
    return classifier(nn.Sequential(hidden, nn.ReLU(), nn.Linear(32, 10)), 4, 1500, *noisy_digits())


def large_batch() -> Task:
    """A picture's colours as a function of position, from 1,024 pixels at a time."""
    picture = thumbnail("flower.jpg", 6)
    places = torch.cartesian_prod(*(torch.linspace(-1, 1, n) for n in picture.shape[:2]))
    model = nn.Sequential(
        nn.Linear(2, 32), nn.Tanh(), orthogonal(nn.Linear(32, 32)), nn.ReLU(), nn.Linear(32, 3)
    )
    return split(
        model, lambda x, y: F.mse_loss(model(x), y), 1024, 500, places, picture.flatten(0, 1)
    )


def subspace() -> Task:
    """Principal components: one Stiefel matrix and nothing else."""
    x = patches("china.jpg", 6, 10_000).flatten(1)
    model = orthogonal(nn.Linear(108, 12, bias=False))
    return split(model, lambda x: F.mse_loss(model(x) @ model.weight, x), 32, 600, x - x.mean(0))


def lookup() -> Task:
    """Digits as bags of pixel codes, whose table is 30 times the scale of the other weights."""
    x, y = noisy_digits()
    codes = (4 * x).long().clamp(0, 3) + 4 * torch.arange(64)
    table = nn.EmbeddingBag(256, 16)
    nn.init.normal_(table.weight, std=30)
    head = nn.Sequential(orthogonal(nn.Linear(16, 16)), nn.Tanh(), nn.Linear(16, 10))

    def loss(codes, y):
        return F.cross_entropy(head(table(codes) / 10), y)

    return split(nn.ModuleList([table, head]), loss, 32, 600, codes, y)


def kinship() -> Task:
    """Tells near nodes of a tree from far ones, by their distance on the hyperboloid."""
    path, pairs = ancestors()[:121, :121], torch.triu_indices(121, 121, 1)
    near = (torch.cdist(path, path, p=1)[pairs[0], pairs[1]] <= 4).float()
    space = geoopt.Lorentz()
    nodes, link = nn.Embedding(121, 5), nn.Linear(1, 1)
    nn.init.normal_(nodes.weight, std=0.1)
    nn.init.constant_(link.weight, -1)
    constrain(nodes, "weight", space)

    def loss(i, j, near):
        logits = link(space.dist(nodes(i), nodes(j))[:, None].float())[:, 0]
        return F.binary_cross_entropy_with_logits(logits, 0.05 + 0.9 * near)

    return split(nn.ModuleList([nodes, link]), loss, 64, 600, *pairs, near)


def cosines() -> Task:
    """Recovers 500 points of a sphere from noisy cosines. A batch touches one in five."""
    data = fixed()
    truth = F.normalize(torch.randn(500, 4, generator=data) + 0.5)
    i, j = torch.randint(500, (2, 40_000), generator=data)
    y = (truth[i] * truth[j]).sum(1) + 0.1 * torch.randn(len(i), generator=data)
    model = constrain(nn.Embedding(500, 6), "weight", geoopt.Sphere())
    return split(
        model, lambda i, j, y: F.mse_loss((model(i) * model(j)).sum(1), y), 56, 1500, i, j, y
    )


def regression() -> Task:
    """Six unknowns from four noisy samples at a time."""
    data = fixed()
    x = torch.randn(5000, 5, generator=data)
    y = x @ torch.randn(5, 1, generator=data) + torch.randn(5000, 1, generator=data)
    model = nn.Linear(5, 1)
    return split(model, lambda x, y: F.mse_loss(model(x), y), 4, 400, x, y)


def logistic() -> Task:
    """Logistic regression on eight features, with classes that overlap."""
    data = fixed()
    x = torch.randn(5000, 8, generator=data) * torch.logspace(-0.5, 0.5, 8)
    chance = (x @ torch.randn(8, generator=data) / 2).sigmoid()
    return classifier(nn.Linear(8, 2), 8, 400, x, chance.bernoulli(generator=data).long())


def bearing() -> Task:
    """The mean of scattered directions, on a sphere in three dimensions."""
    x = F.normalize(torch.randn(5000, 3, generator=fixed()) + 1.5)
    model = constrain(nn.Linear(3, 1, bias=False), "weight", geoopt.Sphere())
    return split(model, lambda x: (1 - model(x)).mean(), 2, 300, x)


def covariance() -> Task:
    """One 3×3 covariance by maximum likelihood, from eight samples at a time."""
    data = fixed()
    x = torch.randn(5000, 3, generator=data) @ torch.randn(3, 3, generator=data)
    model = nn.ParameterDict({"covariance": torch.eye(3)})
    constrain(model, "covariance", geoopt.SymmetricPositiveDefinite())

    def loss(x):
        gaussian = torch.distributions.MultivariateNormal(torch.zeros(3), model.covariance)
        return -gaussian.log_prob(x).mean()

    return split(model, loss, 8, 300, x)


def words() -> Task:
    """Predicts the next word from two tables of points on a sphere."""
    ids = word_ids(300)
    tables = nn.ModuleList(
        constrain(nn.Embedding(300, 12), "weight", geoopt.Sphere()) for _ in range(2)
    )

    def loss(word, following):
        return F.cross_entropy(8 * tables[0](word) @ tables[1].weight.T, following)

    return split(tables, loss, 128, 600, ids[:-1], ids[1:])


def metric() -> Task:
    """A nearest-centre classifier under a learnt SPD metric, on features of unequal scale."""
    x, y = noisy_digits()
    x = x @ torch.randn(64, 16, generator=fixed()) * torch.logspace(-1.5, 0, 16)
    model = nn.ParameterDict({"centres": 0.1 * torch.randn(10, 16), "metric": torch.eye(16)})
    constrain(model, "metric", geoopt.SymmetricPositiveDefinite())

    def loss(x, y):
        gaps = x[:, None] - model.centres
        return F.cross_entropy(-(gaps @ model.metric * gaps).sum(-1), y)

    return split(model, loss, 64, 600, x, y)


def denoiser() -> Task:
    """A residual network with layer norms and an L1 loss. Its branches start at zero."""
    clean = patches("flower.jpg", 4, 10_000).flatten(1)
    noisy = clean + 0.1 * torch.randn(clean.shape, generator=fixed())
    first, last = nn.Linear(48, 32), nn.Linear(32, 48)
    branches = [
        nn.Sequential(nn.LayerNorm(32), orthogonal(nn.Linear(32, 32)), nn.GELU(), nn.Linear(32, 32))
        for _ in range(3)
    ]
    for branch in branches:
        nn.init.zeros_(branch[-1].weight)

    def loss(x, clean):
        x = first(x)
        for branch in branches:
            x = x + branch(x)
        return F.l1_loss(last(x), clean)

    return split(nn.ModuleList([first, *branches, last]), loss, 32, 500, noisy, clean)


def rigid() -> Task:
    """A rotation and a shift, from four noisy pairs of points at a time."""
    data = fixed()
    x, noise = torch.randn(2, 5000, 3, generator=data)
    turn = torch.randn(3, 3, generator=data)
    y = x @ torch.matrix_exp((turn - turn.T) / 2) + 2 + 0.5 * noise
    model = nn.Linear(3, 3)
    nn.init.eye_(model.weight)
    orthogonal(model)
    return split(model, lambda x, y: F.mse_loss(model(x), y), 4, 400, x, y)


def centres() -> Task:
    """The Fréchet means of three clouds in the Poincaré ball, from six points at a time."""
    data, ball = fixed(), geoopt.PoincareBall()
    cloud = torch.randint(3, (5000,), generator=data)
    truth = ball.expmap0(0.6 * torch.randn(3, 3, generator=data))
    x = ball.mobius_add(truth[cloud], ball.expmap0(0.2 * torch.randn(5000, 3, generator=data)))
    model = nn.Embedding(3, 3)
    nn.init.normal_(model.weight, std=0.01)
    constrain(model, "weight", ball)
    return split(model, lambda i, x: ball.dist(model(i), x).square().mean(), 6, 400, cloud, x)


def sentences() -> Task:
    """Two transformer layers with no constraint predict the next word. The head is tied."""
    ids = word_ids(300)
    tokens, places = nn.Embedding(300, 48), nn.Embedding(16, 48)
    for table in (tokens, places):
        nn.init.normal_(table.weight, std=0.02)
    layers = nn.ModuleList(
        nn.TransformerEncoderLayer(48, 4, 96, 0.0, "gelu", batch_first=True, norm_first=True)
        for _ in range(2)
    )
    norm, mask = nn.LayerNorm(48), nn.Transformer.generate_square_subsequent_mask(16)

    def loss(words):
        states = tokens(words[:, :-1]) + places.weight
        for layer in layers:
            states = layer(states, mask, is_causal=True)
        return F.cross_entropy((norm(states) @ tokens.weight.T).mT, words[:, 1:])

    windows = ids[: len(ids) // 17 * 17].view(-1, 17)
    return split(nn.ModuleList([tokens, places, layers, norm]), loss, 16, 400, windows)


def wide() -> Task:
    """A wide perceptron that restores patches, and needs a far lower rate than the small ones."""
    clean = patches("flower.jpg", 5, 10_000).flatten(1)
    noisy = clean + 0.1 * torch.randn(clean.shape, generator=fixed())
    hidden = [part for _ in range(2) for part in (nn.Linear(256, 256), nn.ReLU())]
    model = nn.Sequential(nn.Linear(75, 256), nn.ReLU(), *hidden, nn.Linear(256, 75))
    return split(model, lambda x, y: F.mse_loss(model(x), y), 32, 400, noisy, clean)


def bilinear() -> Task:
    """Classifies covariances of a digit's rows through a stack of orthonormal projections."""
    x, y = noisy_digits()
    rows = x.view(-1, 8, 8)
    start = torch.linalg.qr(torch.randn(6, 8, 3)).Q.contiguous()
    frames = geoopt.ManifoldParameter(start, manifold=geoopt.Stiefel())
    model = nn.ModuleList([nn.ParameterList([frames]), nn.LayerNorm(54), nn.Linear(54, 10)])

    def loss(covariances, y):
        features = (frames.mT @ covariances[:, None] @ frames).flatten(1)
        return F.cross_entropy(model[2](model[1](features)), y)

    return split(model, loss, 64, 600, rows @ rows.mT, y)


def residual() -> Task:
    """A deep residual classifier whose weights all have unit rows."""

    def unit_rows(inputs, outputs):
        return constrain(nn.Linear(inputs, outputs), "weight", geoopt.Sphere())

    first, last = unit_rows(64, 48), nn.Linear(48, 10)
    branches = [nn.Sequential(unit_rows(48, 96), nn.SiLU(), unit_rows(96, 48)) for _ in range(3)]

    def loss(x, y):
        x = first(x)
        for branch in branches:
            x = F.layer_norm(x + branch(x), (48,))
        return F.cross_entropy(last(x), y)

    return split(nn.ModuleList([first, *branches, last]), loss, 64, 400, *noisy_digits())


TUNED_ON = (mlp, cnn, rnn, transformer, autoencoder, tree, sentences, wide)
TUNED_ON += (prototypes, mixture, ratings, summed, small_batch, large_batch, subspace)
TUNED_ON += (lookup, kinship, cosines, regression, logistic, bearing, covariance, residual)
# These played no part in the choice of the optimizers' constants.
HELD_BACK = (words, metric, denoiser, rigid, centres, bilinear)
TASKS = {make.__name__: make for make in TUNED_ON + HELD_BACK}
