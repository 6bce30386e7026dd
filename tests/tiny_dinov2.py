"""A transformer of DINOv2's layout with random weights, small enough for quick tests."""

import numpy as np
from safetensors.numpy import save_file

WIDTH = 64


def write_tiny_weights(folder, seed=0):
    rng = np.random.default_rng(seed)
    block = "encoder.layer.0"
    linear = {"embeddings.patch_embeddings.projection": (WIDTH, 3, 14, 14)}
    for name in ("attention.query", "attention.key", "attention.value", "output.dense"):
        linear[f"{block}.attention.{name}"] = (WIDTH, WIDTH)
    linear |= {f"{block}.mlp.fc1": (WIDTH, WIDTH), f"{block}.mlp.fc2": (WIDTH, WIDTH)}
    tensors = {
        "embeddings.cls_token": rng.normal(size=(1, 1, WIDTH)),
        "embeddings.register_tokens": rng.normal(size=(1, 4, WIDTH)),
        "embeddings.position_embeddings": rng.normal(0, 0.02, (1, 17, WIDTH)),
        f"{block}.layer_scale1.lambda1": np.full(WIDTH, 0.3),
        f"{block}.layer_scale2.lambda1": np.full(WIDTH, 0.3),
    }
    for name, shape in linear.items():
        tensors[f"{name}.weight"] = rng.normal(0, np.prod(shape[1:]) ** -0.5, shape)
        tensors[f"{name}.bias"] = rng.normal(0, 0.1, WIDTH)
    for name in (f"{block}.norm1", f"{block}.norm2", "layernorm"):
        tensors[f"{name}.weight"] = np.ones(WIDTH)
        tensors[f"{name}.bias"] = np.zeros(WIDTH)
    folder.mkdir(parents=True, exist_ok=True)
    tensors = {name: values.astype(np.float32) for name, values in tensors.items()}
    save_file(tensors, folder / "model.safetensors")
    return str(folder)


def publish(monkeypatch, tmp_path):
    """An empty cache, and a stand-in for the hub that serves tiny weights. Gives its requests."""
    import hashlib
    import shutil

    import huggingface_hub
    from huggingface_hub import constants

    from napari_mmnn._features.dinov2 import weights

    source = tmp_path / "hub" / weights.FILE_NAME
    write_tiny_weights(source.parent)
    cache = tmp_path / "hub cache"
    requests = []

    def serve(repository, name, revision, tqdm_class=None, **_):
        requests.append((repository, name, revision))
        if tqdm_class:
            with tqdm_class(total=weights.SIZE, initial=0, unit="B") as bar:
                bar.update(weights.SIZE // 2)
                bar.update(weights.SIZE - weights.SIZE // 2)
        folder = cache / f"models--{repository.replace('/', '--')}" / "snapshots" / revision
        folder.mkdir(parents=True, exist_ok=True)
        return str(shutil.copy(source, folder))

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", serve)
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(cache))
    monkeypatch.setattr(weights, "CHECKSUM", hashlib.sha256(source.read_bytes()).hexdigest())
    monkeypatch.setattr(weights, "_remembered_folder_file", lambda: tmp_path / "remembered.txt")
    monkeypatch.delenv(weights.FOLDER_VARIABLE, raising=False)
    return requests
