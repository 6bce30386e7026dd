"""`auto` on clicks, restated in PyTorch so that its constants have gradients. See tune_auto.py."""

from typing import Any

import numpy as np
import torch
from common import print_table

LEVELS = {
    "raw": "0",
    "smooth": "024",
    "share": "024",
    "contrast": "24",
    "anisotropy": "012",
    "valley": "012",
    "grain": "24",
    "edges": "134",
    "rank": "24",
    "closing": "234",
}
# Mirror images of each other share their constants, so that dark and bright objects fare alike.
TWINS = {"ridge": "valley", "opening": "closing"}
STATISTICS = ("separation", "scatter", "spread", "variety", "rarity")
STRICTNESS = 2
# Kind of user: (how often, the weight of balanced accuracy against IoU)
USERS = {
    1: (0.2, 0.5),
    3: (0.25, 0.72),
    10: (0.33, 0.9),
    "uneven": (0.1, 0.7),
    "corrective": (0.12, 0.7),
}
Record = dict[str, Any]


class Constants(torch.nn.Module):
    def __init__(self, names: int) -> None:
        super().__init__()

        def start(values: Any) -> torch.nn.Parameter:
            return torch.nn.Parameter(torch.tensor(values, dtype=torch.float32))

        self.log_prior, self.log_steepness = start(np.zeros((names, 5))), start([-1.0] * names)
        self.name_prior = start(np.zeros(names))
        self.powers = start([[1, 0], [-1, 0], [0, 0], [0, 0], [0, 0]])
        self.log_scatter, self.log_ridge = start([2.0, 1.0]), start([-2.5, 0])
        self.bias = start([0.3, 0, 0, 0])  # in tenths: the pair, many classes, crowding

    def priors(self) -> torch.Tensor:
        return self.log_prior + self.name_prior[:, None]

    def penalty(self) -> torch.Tensor:
        parts = (self.log_prior, self.name_prior, self.log_steepness + 1)
        return sum(w * (part**2).sum() for w, part in zip((4e-4, 1e-4, 1e-4), parts, strict=True))

    def forward(self, record: Record, user: Any, pixels: torch.Tensor) -> torch.Tensor:
        steepness = self.log_steepness.exp()[record["names"]]

        def squash(z: torch.Tensor) -> torch.Tensor:
            z = z * steepness
            return 0.5 + 0.5 * z / torch.sqrt(1 + z * z)

        discs, owner = record["users"][user]
        discs, sample = squash(discs), squash(record["unlabelled"])
        members = torch.nn.functional.one_hot(owner).float()
        counts = members.sum(0)
        class_mean, few = (members / counts).T, torch.stack([torch.ones(()), 1 / counts.mean()])
        clicks = discs.mean(1)
        centres, variance = class_mean @ clicks, sample.var(0) + 1e-6
        within = (class_mean @ discs.var(1, unbiased=False)).mean(0) / variance
        between = (class_mean @ (clicks - centres[owner]) ** 2).mean(0) / variance
        statistics = torch.stack(
            [
                0.02 + centres.var(0, unbiased=False) / variance,
                1 + self.log_scatter.exp() @ torch.stack([within, between]),
                (variance / steepness**2).clamp(min=0.01),
                0.1 + between,
                0.2 + (centres[0] - sample.mean(0)) ** 2 / variance,
            ]
        )
        prior = self.priors()[record["names"], record["levels"]]
        gains = torch.softmax(prior + (self.powers @ few) @ statistics.log(), 0)

        x, w = torch.cat([clicks, squash(record["pixels"][pixels])]) * gains, clicks * gains
        sizes = x.sum(1)[:, None], w.sum(1)[None]
        overlap = (sizes[0] + sizes[1] - torch.cdist(x, w, p=1)) / 2
        responses = (
            (overlap / (sizes[0] + sizes[1] - overlap)) ** STRICTNESS
            * overlap
            / torch.minimum(*sizes)
        )
        kinship, targets = responses[: len(w)], members - 1 / len(counts)
        ridge = (self.log_ridge @ few).exp() * counts[owner] / counts.mean()
        weights = torch.linalg.solve(kinship + torch.diag(ridge), targets)
        weights = weights * (targets**2).sum() / (kinship @ weights * targets).sum()
        background = self.bias[:2] @ few + self.bias[2] * (len(counts) > 2)
        bias = background * (torch.arange(len(counts)) == 0) + self.bias[3] * torch.tanh(
            (counts / counts.mean()).log()
        )
        return responses[len(w) :] @ weights + 0.1 * bias


def _score(chances: torch.Tensor, record: Record, pixels: torch.Tensor) -> torch.Tensor:
    truth, weights = record["truth"][pixels], record["weights"][pixels, None]
    hits, sizes = (chances * truth * weights).sum(0), (truth * weights).sum(0) + 1e-6
    return torch.stack(
        [(hits / sizes).mean(), (hits / (sizes + (chances * weights).sum(0) - hits)).mean()]
    )


def _as_tensors(record: Record, levels: dict[str, str]) -> Record:
    filters = [(TWINS.get(name, name), at) for name, at in record["filters"]]
    used = [k for k, (name, at) in enumerate(filters) if str(at) in levels.get(name, "")]
    return {
        "set": record["set"],
        "names": torch.tensor([list(levels).index(filters[k][0]) for k in used]),
        "levels": torch.tensor([filters[k][1] for k in used]),
        "truth": torch.nn.functional.one_hot(torch.tensor(record["truth"])).float(),
        "weights": torch.tensor(record["weights"]).float(),
        "users": {
            key: (torch.tensor(discs[..., used]).float(), torch.tensor(owner))
            for key, (discs, owner) in record["users"].items()
        },
    } | {name: torch.tensor(record[name][:, used]).float() for name in ("pixels", "unlabelled")}


def _by_set(stored: list[Record], levels: dict[str, str]) -> dict[str, list[Record]]:
    sets: dict[str, list[Record]] = {}
    for record in stored:
        sets.setdefault(record["set"], []).append(_as_tensors(record, levels))
    return sets


def tune(stored: list[Record], steps: int, changes: dict[str, str]) -> None:
    levels = {name: at for name, at in (LEVELS | changes).items() if at}
    sets = _by_set(stored, levels)
    constants = _descend(sets, levels, steps)
    _print_scores("BA / IoU", {name: _scores(constants, sets[name]) for name in sets}, "")
    _print_constants(constants, levels)


def cross_validate(stored: list[Record], steps: int, changes: dict[str, str]) -> None:
    """Each real set in turn is left out, with its halved copies."""
    levels = {name: at for name, at in (LEVELS | changes).items() if at}
    sets = _by_set(stored, levels)
    whole, losses = _descend(sets, levels, steps), {}
    for name in filter(_is_real, sets):
        others = _by_set([record for record in stored if record["from"] != name], levels)
        losses[name] = _scores(_descend(others, levels, steps), sets[name]) - _scores(
            whole, sets[name]
        )
    _print_scores("Left out", losses, "+")


def _is_real(name: str) -> bool:
    return name != "halved" and not name.startswith("synthetic")


def _descend(sets: dict[str, list[Record]], levels: dict[str, str], steps: int) -> Constants:
    torch.set_num_threads(1)
    constants, rng = Constants(len(levels)), np.random.default_rng(0)
    optimiser = torch.optim.Adam(constants.parameters(), betas=(0.9, 0.99))
    for step in range(steps):
        optimiser.param_groups[0]["lr"] = 0.04 * min(1, 1.5 * (1 - step / steps))
        optimiser.zero_grad()
        loss = constants.penalty()
        for name, records in sets.items():
            if name.startswith("synthetic") and rng.random() < 0.6:
                continue
            record = records[rng.integers(len(records))]
            kind = list(USERS)[rng.choice(len(USERS), p=[often for often, _ in USERS.values()])]
            user = kind, int(rng.integers(1, 4) if kind == "corrective" else rng.integers(3, 10))
            pixels = torch.tensor(rng.integers(len(record["truth"]), size=400))
            accuracy, iou = _score(
                torch.softmax(16 * constants(record, user, pixels), 1), record, pixels
            )
            loss = loss - (USERS[kind][1] * accuracy + (1 - USERS[kind][1]) * iou) / 6
        loss.backward()
        torch.nn.utils.clip_grad_norm_(constants.parameters(), 0.1)
        optimiser.step()
        # Any flatter, and 8 bits would be too coarse for dim objects.
        constants.log_steepness.data.clamp_(min=np.log(0.2))
    return constants.requires_grad_(False)


def _scores(constants: Constants, records: list[Record]) -> np.ndarray:
    """(kinds of user, 2)"""

    def one(record: Record, user: Any) -> np.ndarray:
        pixels = torch.arange(2500)
        winners = constants(record, user, pixels).argmax(1)
        return _score(torch.eye(record["truth"].shape[1])[winners], record, pixels).numpy()

    seeds = {kind: range(1 if kind == "corrective" else 3) for kind in USERS}
    found = [[one(r, (kind, seed)) for r in records for seed in seeds[kind]] for kind in USERS]
    return 100 * np.array([np.mean(scores, axis=0) for scores in found])


def _print_scores(title: str, table: dict[str, np.ndarray], sign: str) -> None:
    table["mean of the real sets"] = np.mean([table[n] for n in filter(_is_real, table)], axis=0)
    print_table(
        [title, *map(str, USERS)],
        ([n, *(f"{a:{sign}.1f} / {b:{sign}.1f}" for a, b in row)] for n, row in table.items()),
    )


def _print_constants(constants: Constants, levels: dict[str, str]) -> None:
    def rounded(values: torch.Tensor) -> Any:
        return values.double().numpy().round(2).tolist()

    for k, (name, used) in enumerate(levels.items()):
        gains = {int(at): rounded(constants.priors()[k, int(at)].exp()) for at in used}
        for twin in [name, *(twin for twin, original in TWINS.items() if original == name)]:
            print(f'"{twin}": ({rounded(constants.log_steepness[k].exp())}, {gains}),')
    pairs = dict(zip(STATISTICS, constants.powers, strict=True))
    for name, pair in (
        pairs | {"log_ridge": constants.log_ridge, "background_bias": constants.bias[:2] / 10}
    ).items():
        print(f"{name}: Pair = {tuple(rounded(pair))}")
    names = ("within_discs", "between_clicks", "many_class_bias", "crowding")
    for name, value in zip(
        names, [*constants.log_scatter.exp(), *constants.bias[2:] / 10], strict=True
    ):
        print(f"{name}: float = {rounded(value)}")
