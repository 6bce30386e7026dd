"""DINOv2's forward pass against the transformers library's, and the time that context takes.

agreement  the largest difference on a few pictures. It needs torch and transformers, here or in
           the Python that --python names.
speed      processor seconds for the features of 512 × 512 pixels, and for a click with and
           without them. Set OMP_NUM_THREADS=1 and MMNN_THREADS=1 for the time of one core.
synthetic  pixels, objects and false objects on synthetic scenes, on which nothing was tuned for
           context. A false object has under a tenth of its area on true ones.
"""

import itertools
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scoreboard
from common import arguments, print_table
from synthetic_objects import KINDS

from napari_mmnn._features.dinov2.weights import weights_for

REFERENCE = """
import sys, numpy as np, torch, transformers
model = transformers.AutoModel.from_pretrained(sys.argv[1]).eval()
processor = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None]
for path in sys.argv[2:]:
    picture = (torch.from_numpy(np.load(path)) - processor[0]) / processor[1]
    with torch.no_grad():
        tokens = model(picture[None]).last_hidden_state[0]
    np.save(path, tokens[1 + model.config.num_register_tokens :].numpy())
"""


def agreement(folder: str, python: str) -> None:
    """`folder` also holds the library's config.json."""
    pictures = {}
    with tempfile.TemporaryDirectory() as scratch:
        for rows, columns in (5, 7), (32, 32), (3, 45):
            y, x = np.indices((14 * rows, 14 * columns))
            planes = [0.5 + 0.5 * np.sin(y / 5 + k) * np.cos(x / (7 + k)) for k in range(3)]
            path = Path(scratch) / f"{rows} × {columns}.npy"
            pictures[path] = np.array(planes, np.float32)
            np.save(path, pictures[path])
        subprocess.run([python, "-c", REFERENCE, folder, *pictures], check=True)
        transformer = weights_for(folder).transformer()
        table = []
        for path, picture in pictures.items():
            theirs = np.load(path)
            difference = np.abs(transformer.features(picture).reshape(theirs.shape) - theirs)
            table.append([path.stem, f"{theirs.std():.2f}", f"{difference.max():.1e}"])
    print_table(["Patches", "Standard deviation", "Largest difference"], table)


def click(method: scoreboard.Mmnn, image: np.ndarray, mask: np.ndarray, seed: int) -> float:
    """Processor seconds to train on five clicks a class, and to predict."""
    clicks = scoreboard.random_clicks(mask, 5, str(seed))
    start = time.process_time()
    method.predict(method.fit_clicks(image, *clicks), image)
    return time.process_time() - start


def speed(data: Path, network: str) -> None:
    methods = scoreboard.Mmnn(), scoreboard.Mmnn(network=network)
    table = []
    for name in ("rbc_dic", "ihc_ki67"):
        for number, (_, image, mask) in enumerate(list(scoreboard.read_set(data / name))[:2]):
            first = [click(method, image, mask, 0) for method in methods]
            if number:  # the first image pays for reading the weights and the kernels
                later = [[click(m, image, mask, seed) for m in methods] for seed in range(1, 8)]
                table.append([name, *(f"{x:.3f}" for x in (*first, *np.median(later, axis=0)))])
    print_table(["Set", "First click", "with context", "A later click", "with context"], table)


def synthetic(network: str) -> None:
    """Each cell is "without context → with it", as the mean over a few draws of the clicks."""
    methods = scoreboard.Mmnn(), scoreboard.Mmnn(network=network)
    table = {}
    for kind in KINDS:
        image, ids = kind(0)
        mask = (ids > 0).astype(np.uint8)
        results = []
        for method, seed in itertools.product(methods, "abc"):
            model = method.fit_clicks(image, *scoreboard.random_clicks(mask, 5, seed))
            iou = scoreboard.score(method.predict(model, image), mask)[1]
            found = method.count_from_clicks(image, *scoreboard.object_clicks(ids, seed), None)
            on_objects = np.bincount(found.ravel(), mask.ravel())[1:]
            false = np.count_nonzero(on_objects < 0.1 * np.bincount(found.ravel())[1:])
            results.append([iou, *scoreboard.score_objects(found, ids), false])
        table[kind.__name__] = np.reshape(results, (2, -1, 4)).mean(axis=1)
    table["mean"] = np.mean(list(table.values()), axis=0)
    rows = ([name, *(f"{a:.1f} → {b:.1f}" for a, b in pair.T)] for name, pair in table.items())
    print_table(["Synthetic scene", "IoU", "F1", "Count", "False objects"], rows)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("step", choices=["agreement", "speed", "synthetic"])
    parser.add_argument("--network", default="dinov2", help="a folder with the weights")
    parser.add_argument("--python", default=sys.executable)
    args = parser.parse_args()
    if args.step == "agreement":
        agreement(args.network, args.python)
    elif args.step == "speed":
        speed(args.data, args.network)
    else:
        synthetic(args.network)


if __name__ == "__main__":
    main()
