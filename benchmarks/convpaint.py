"""napari-convpaint with its DINOv2 features and its defaults, on the scoreboard's annotations.

Run it in an environment of its own, with napari-convpaint 1.2.0 and transformers. Convpaint gets
the weights that napari-mmnn uses, through the transformers library. As for the forest, a click is
a brush dab of radius 2. Scores are balanced accuracy / IoU / area.
"""

from collections.abc import Callable
from unittest.mock import patch

import numpy as np
import scoreboard
import torch
from common import arguments, print_table
from napari_convpaint import ConvpaintModel
from napari_convpaint.feature_extractors.dino import Dinov2Features
from transformers import AutoModel


class Backbone(torch.nn.Module):
    """The interface of the torch.hub model. A picture's features are computed only once."""

    def __init__(self, weights: str) -> None:
        super().__init__()
        self.transformer = AutoModel.from_pretrained(weights).eval()
        self.known: dict[int, torch.Tensor] = {}

    def forward_features(self, pictures: torch.Tensor) -> dict[str, torch.Tensor]:
        key = hash(pictures.numpy().tobytes())
        if key not in self.known:
            first_patch = 1 + self.transformer.config.num_register_tokens
            self.known[key] = self.transformer(pictures).last_hidden_state[:, first_patch:]
        return {"x_norm_patchtokens": self.known[key].clone()}


class Convpaint:
    """A method for the scoreboard's protocols. Convpaint's classes start at 1."""

    def prepare(self, image: np.ndarray) -> np.ndarray:
        return image if image.ndim == 2 else np.moveaxis(image, -1, 0)

    def fit_clicks(
        self, image: np.ndarray, points: np.ndarray, classes: np.ndarray
    ) -> ConvpaintModel:
        paint = np.full(image.shape[-2:], -1)
        pixels = np.clip(points[:, None] + scoreboard.DAB, 0, np.array(paint.shape) - 1)
        paint[pixels[..., 0], pixels[..., 1]] = classes[:, None]
        return self.fit_strokes(image, paint)

    def fit_strokes(self, image: np.ndarray, paint: np.ndarray) -> ConvpaintModel:
        mode = "single" if image.ndim == 2 else "rgb" if len(image) == 3 else "multi"
        model = ConvpaintModel("dinov2")
        model.set_params(channel_mode=mode, ignore_warnings=True)
        model.train(image, (paint + 1).astype(np.uint8))
        return model

    def predict(self, model: ConvpaintModel, image: np.ndarray) -> np.ndarray:
        labels = np.asarray(model.segment(image), int) - 1
        return labels[:: scoreboard.STRIDE, :: scoreboard.STRIDE]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--sets", nargs="+", required=True)
    parser.add_argument("--protocols", nargs="+", default=["clicks", "strokes"])
    parser.add_argument("--weights", default="facebook/dinov2-with-registers-small")
    args = parser.parse_args()
    protocols: list[Callable[..., object]] = [scoreboard.PROTOCOLS[p] for p in args.protocols]
    with patch.object(Dinov2Features, "create_model", return_value=Backbone(args.weights)):
        rows = [
            [name, condition, " / ".join(f"{value:.1f}" for value in scores)]
            for name in args.sets
            for protocol in protocols
            for condition, scores in scoreboard.evaluate(
                protocol, Convpaint(), args.data / name
            ).items()
        ]
    print_table(["Set", "Annotations", "Convpaint"], rows)


if __name__ == "__main__":
    main()
