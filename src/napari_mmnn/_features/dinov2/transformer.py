"""The forward pass of DINOv2 with registers, in NumPy.

It is a vision transformer. The picture is cut into patches of 14 × 14 pixels, and each patch
becomes a vector (a token). Each block then updates all tokens x, a (tokens, width) array:

    x ← x + γ₁ · attention(norm(x))
    x ← x + γ₂ · W₂ GELU(W₁ norm(x))

The tensors have the names that they have in the file of the transformers library.
"""

from collections.abc import Mapping

import numpy as np
import PIL.Image

PATCH_SIDE = 14
_HEAD_WIDTH = 64  # the same in every size of DINOv2
_NORM_EPSILON = 1e-6
# The mean and standard deviation of red, green and blue in the pictures that it was trained on.
_RGB_MEAN = np.array([0.485, 0.456, 0.406], np.float32)
_RGB_DEVIATION = np.array([0.229, 0.224, 0.225], np.float32)
# Tokens are worked on in groups, whose intermediate values stay in the processor's cache.
_GROUP = 352
# Abramowitz and Stegun's formula 7.1.26 for erfc, the highest power first.
_ERFC_SCALE = 0.3275911
_ERFC_POLYNOMIAL = (1.061405429, -1.453152027, 1.421413741, -0.284496736, 0.254829592)


class Transformer:
    """The network, made of the float32 `tensors` of its file."""

    def __init__(self, tensors: Mapping[str, np.ndarray]) -> None:
        self._tensors = tensors
        self.width = int(tensors["embeddings.cls_token"].shape[-1])
        self._depth = sum(name.endswith(".norm1.weight") for name in tensors)

    def features(self, picture: np.ndarray) -> np.ndarray:
        """(rows, columns, width): the last block's normalised token for each patch.

        `picture` is (3, 14 × rows, 14 × columns): red, green and blue, from 0 to 1.
        """
        rows = picture.shape[1] // PATCH_SIDE
        columns = picture.shape[2] // PATCH_SIDE
        tokens = self._embed(picture, rows, columns)
        for index in range(self._depth):
            block = f"encoder.layer.{index}"
            attended = self._attention(self._norm(tokens, f"{block}.norm1"), f"{block}.attention")
            tokens += attended * self._tensors[f"{block}.layer_scale1.lambda1"]
            hidden = self._linear(self._norm(tokens, f"{block}.norm2"), f"{block}.mlp.fc1")
            _apply_gelu(hidden)
            mixed = self._linear(hidden, f"{block}.mlp.fc2")
            tokens += mixed * self._tensors[f"{block}.layer_scale2.lambda1"]
        patch_tokens = tokens[-rows * columns :]
        return self._norm(patch_tokens, "layernorm").reshape(rows, columns, self.width)

    def _embed(self, picture: np.ndarray, rows: int, columns: int) -> np.ndarray:
        """(tokens, width): the class token, the registers, and then the patches row by row."""
        standard = (picture - _RGB_MEAN[:, None, None]) / _RGB_DEVIATION[:, None, None]
        patches = standard.astype(np.float32).reshape(3, rows, PATCH_SIDE, columns, PATCH_SIDE)
        patches = patches.transpose(1, 3, 0, 2, 4).reshape(rows * columns, -1)
        patch_tokens = self._linear(patches, "embeddings.patch_embeddings.projection")

        positions = self._tensors["embeddings.position_embeddings"][0]
        patch_tokens += _resized_positions(positions[1:], rows, columns)
        class_token = self._tensors["embeddings.cls_token"][0] + positions[:1]
        registers = self._tensors["embeddings.register_tokens"][0]
        return np.vstack([class_token, registers, patch_tokens])

    def _attention(self, tokens: np.ndarray, name: str) -> np.ndarray:
        """softmax(Q Kᵀ / √64) V for each head, and then a linear layer over all heads."""
        queries = self._linear(tokens, f"{name}.attention.query")
        queries *= _HEAD_WIDTH**-0.5
        keys = self._linear(tokens, f"{name}.attention.key")
        values = self._linear(tokens, f"{name}.attention.value")
        attended = np.empty_like(tokens)
        for first_column in range(0, self.width, _HEAD_WIDTH):
            head = slice(first_column, first_column + _HEAD_WIDTH)
            # With a column of ones, the same product also gives the softmax's denominator.
            values_and_ones = np.pad(values[:, head], ((0, 0), (0, 1)), constant_values=1)
            for first_row in range(0, len(tokens), _GROUP):
                group = slice(first_row, first_row + _GROUP)
                weights = queries[group, head] @ keys[:, head].T
                weights -= weights.max(axis=1, keepdims=True)
                np.exp(weights, out=weights)
                sums = weights @ values_and_ones
                attended[group, head] = sums[:, :-1] / sums[:, -1:]
        return self._linear(attended, f"{name}.output.dense")

    def _linear(self, tokens: np.ndarray, name: str) -> np.ndarray:
        weights = self._tensors[f"{name}.weight"]
        result = tokens @ weights.reshape(len(weights), -1).T
        result += self._tensors[f"{name}.bias"]
        return np.asarray(result)

    def _norm(self, tokens: np.ndarray, name: str) -> np.ndarray:
        """Layer normalisation: each token gets mean 0 and variance 1, then a gain and a bias."""
        result = tokens - tokens.mean(axis=1, keepdims=True)
        variance = np.einsum("ij,ij->i", result, result) / self.width
        result /= np.sqrt(variance + _NORM_EPSILON)[:, None]
        result *= self._tensors[f"{name}.weight"]
        result += self._tensors[f"{name}.bias"]
        return np.asarray(result)


def layout_problem(tensors: Mapping[str, np.ndarray]) -> str:
    """What keeps `Transformer` from using these tensors; empty if nothing does."""
    if "embeddings.register_tokens" not in tensors:
        return "it has no register tokens"
    if not all(np.isfinite(values).all() for values in tensors.values()):
        return "some weights are not finite"
    try:  # one patch passes through every tensor
        transformer = Transformer(tensors)
        transformer.features(np.zeros((3, PATCH_SIDE, PATCH_SIDE), np.float32))
    except KeyError as error:
        return f"it lacks {error}"
    except (ValueError, IndexError):
        return "its tensors have other shapes"
    return f"its width is {transformer.width}" if transformer.width % _HEAD_WIDTH else ""


def _apply_gelu(values: np.ndarray) -> None:
    """In place: GELU(x) = x Φ(x) = max(x, 0) - |x| erfc(|x| / √2) / 2.

    The formula for erfc is as exact as float32, and several times as fast as SciPy's.
    """
    for first_row in range(0, len(values), 32):
        x = values[first_row : first_row + 32]
        magnitude = np.abs(x)
        t = 1 / (1 + (_ERFC_SCALE * 0.5**0.5) * magnitude)
        tail = (0.5 * _ERFC_POLYNOMIAL[0]) * t
        for coefficient in _ERFC_POLYNOMIAL[1:]:
            tail += 0.5 * coefficient
            tail *= t
        tail *= np.exp(-0.5 * x * x)
        tail *= magnitude
        np.maximum(x, 0, out=x)
        x -= tail


def _resized_positions(positions: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """(rows × columns, width), by bicubic interpolation of the square grid that was learned."""
    side = round(len(positions) ** 0.5)
    along_y = _bicubic_matrix(side, rows) @ positions.reshape(side, -1)
    resized = _bicubic_matrix(side, columns) @ along_y.reshape(rows, side, -1)
    return np.asarray(resized.reshape(rows * columns, -1))


def _bicubic_matrix(old: int, new: int) -> np.ndarray:
    """(new, old) weights. Pillow's filter is the one that PyTorch uses with antialiasing."""
    identity = PIL.Image.fromarray(np.eye(old, dtype=np.float32))
    return np.asarray(identity.resize((old, new), PIL.Image.Resampling.BICUBIC))
