"""Pretrained networks from optional libraries, as functions of a batch of RGB images in [0, 1].

``weights`` is a folder, ``hf://owner/name``, or empty for the usual source. The prefix keeps a
misspelt folder from being sent to the hub as the name of a repository.
"""

from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from scsi_jax.errors import InputError, import_extra

RGB = Float[np.ndarray, "n height width 3"]
Features = Callable[[RGB], Float[np.ndarray, "n feature"]]

_HUB = "hf://"
_LPIPS_SOURCE = "hf://tux-type/jaxlpips"
_DINOV2_SOURCE = "hf://facebook/dinov2-small"
_RESNET_SOURCE = "hf://timm/resnet18.a1_in1k"
_INCEPTION_FILE = "weights-inception-2015-12-05-6726825d.pth"

_ALEXNET_SIDE = 31  # The smallest image that leaves a pixel in its last layer.
_DINOV2_SIDE = 224
_RESNET_SIDE = 64
_IMAGENET_MEAN = np.array([0.485, 0.456, 0.406], np.float32)
_IMAGENET_STD = np.array([0.229, 0.224, 0.225], np.float32)


def load_lpips(weights: str) -> Callable[[RGB, RGB], Float[np.ndarray, " n"]]:
    """LPIPS on AlexNet. The network is jaxlpips's, whose own constructor cannot read a folder."""
    library = import_extra("jaxlpips", "lpips", "LPIPS")
    read = import_extra("safetensors.flax", "lpips", "LPIPS").load_file
    from flax import nnx

    convolutions, heads = (
        read(_find(weights or _LPIPS_SOURCE, f"alexnet_{part}.safetensors", "lpips"))
        for part in ("features", "lpips")
    )
    alexnet = library.utils.to_nnx(
        convolutions, lambda: library.modules.AlexNetFeatures(nnx.Rngs(0))
    )

    def layers(x: Float[Array, "n height width 3"]) -> list[Array]:
        if min(x.shape[1:3]) < _ALEXNET_SIDE:
            sides = (max(side, _ALEXNET_SIDE + 1) for side in x.shape[1:3])
            x = jax.image.resize(x, (len(x), *sides, 3), "bilinear")
        return [library.lpips.normalise(h) for h in alexnet(library.lpips.scale_shift(2 * x - 1))]

    @jax.jit
    def distances(a: Array, b: Array) -> Float[Array, " n"]:
        terms = zip(layers(a), layers(b), heads.values(), strict=True)
        return jnp.stack([((f - g) ** 2 @ w.ravel()).mean((1, 2)) for f, g, w in terms]).sum(0)

    blank = jax.ShapeDtypeStruct((1, _ALEXNET_SIDE, _ALEXNET_SIDE, 3), jnp.float32)
    jax.eval_shape(distances, blank, blank)  # Weights of another network fail here, not later.
    return lambda a, b: np.asarray(distances(a, b))


def load_inception(weights: str) -> Features:
    """The 2,048 features that define FID, from torch-fidelity's port of the 2015 Inception."""
    library = import_extra("torch_fidelity", "fid", "FID")
    torch = import_extra("torch", "fid", "FID")
    path = _find(weights, _INCEPTION_FILE, "fid") if weights else None
    if path:  # torch-fidelity unpickles without limits, so refuse anything but tensors first.
        torch.load(path, map_location="cpu", weights_only=True)
    device = "cuda" if torch.cuda.is_available() else "cpu"
    network = library.FeatureExtractorInceptionV3(
        "inception-v3-compat", ["2048"], feature_extractor_weights_path=path
    ).to(device)

    def features(x: RGB) -> np.ndarray:
        pixels = torch.from_numpy(np.rint(255 * x).astype(np.uint8)).permute(0, 3, 1, 2)
        with torch.inference_mode():
            return network(pixels.contiguous().to(device))[0].cpu().numpy()

    return features


def load_dinov2(weights: str) -> Features:
    """DINOv2's class token, for whole images resized bicubically to 224 pixels a side."""
    source = weights or _DINOV2_SOURCE
    if not source.startswith(_HUB):
        source = str(Path(_find(source, "config.json", "dinov2")).parent)
    torch = import_extra("torch", "dinov2", "fd_dinov2")
    library = import_extra("transformers", "dinov2", "fd_dinov2")
    network, report = library.Dinov2Model.from_pretrained(
        source.removeprefix(_HUB), use_safetensors=True, output_loading_info=True
    )
    if report["missing_keys"]:  # Transformers would leave these random.
        raise InputError(
            f"The weights in {source} lack {len(report['missing_keys'])} of DINOv2's arrays. "
            f"Give a DINOv2 model, such as {_DINOV2_SOURCE}."
        )
    device = "cuda" if torch.cuda.is_available() else "cpu"
    network = network.to(device, torch.float32).eval()

    def features(x: RGB) -> np.ndarray:
        pixels = torch.from_numpy((x - _IMAGENET_MEAN) / _IMAGENET_STD).permute(0, 3, 1, 2)
        with torch.inference_mode():
            pixels = torch.nn.functional.interpolate(
                pixels.to(device), _DINOV2_SIDE, mode="bicubic", antialias=True
            )
            return network(pixel_values=pixels).pooler_output.cpu().numpy()

    return features


def _resnet(weights: dict[str, Array], x: Float[Array, "n height width 3"]) -> Array:
    """ResNet-18 up to its pooled features, from arrays with the names and axes of PyTorch's."""

    def layer(h: Array, conv: str, norm: str, stride: int = 1) -> Array:
        kernel, axes = weights[f"{conv}.weight"].transpose(2, 3, 1, 0), ("NHWC", "HWIO", "NHWC")
        # On a CPU, XLA is 100 times slower if a grid is smaller than the kernel before padding.
        h = jnp.pad(h, [(0, 0), *[(len(kernel) // 2,) * 2] * 2, (0, 0)])
        h = jax.lax.optimization_barrier(h)
        h = jax.lax.conv_general_dilated(h, kernel, (stride,) * 2, "VALID", dimension_numbers=axes)
        gain = weights[f"{norm}.weight"] * jax.lax.rsqrt(weights[f"{norm}.running_var"] + 1e-5)
        return (h - weights[f"{norm}.running_mean"]) * gain + weights[f"{norm}.bias"]

    h, edges = jax.nn.relu(layer(x, "conv1", "bn1", 2)), [(0, 0), (1, 1), (1, 1), (0, 0)]
    h = jax.lax.reduce_window(h, -jnp.inf, jax.lax.max, (1, 3, 3, 1), (1, 2, 2, 1), edges)
    for level, index in np.ndindex(4, 2):
        name, stride = f"layer{level + 1}.{index}", 2 if level and not index else 1
        inner = jax.nn.relu(layer(h, f"{name}.conv1", f"{name}.bn1", stride))
        if stride > 1:
            h = layer(h, f"{name}.downsample.0", f"{name}.downsample.1", stride)
        h = jax.nn.relu(h + layer(inner, f"{name}.conv2", f"{name}.bn2"))
    return h.mean(axis=(1, 2))


def load_resnet(weights: str) -> Features:
    """The 512 features of ResNet-18, for images resized bicubically to 64 pixels a side."""
    read = import_extra("safetensors.numpy", "resnet", "fd_resnet").load_file
    stored = read(_find(weights or _RESNET_SOURCE, "model.safetensors", "resnet"))
    arrays = {name: jnp.asarray(a, jnp.float32) for name, a in stored.items() if a.ndim}

    @jax.jit
    def features(arrays: dict[str, Array], x: Array) -> Array:
        x = jax.image.resize(x, (len(x), _RESNET_SIDE, _RESNET_SIDE, 3), "bicubic")
        with jax.default_matmul_precision("highest"):
            return _resnet(arrays, (x - _IMAGENET_MEAN) / _IMAGENET_STD)

    jax.eval_shape(features, arrays, np.zeros((1, 8, 8, 3), np.float32))  # as for LPIPS
    return lambda x: np.asarray(features(arrays, x))


def _find(source: str, filename: str, extra: str) -> str:
    if source.startswith(_HUB):
        hub = import_extra("huggingface_hub", extra, "Downloading weights")
        return hub.hf_hub_download(source.removeprefix(_HUB), filename)
    path = Path(source).expanduser().absolute() / filename
    if not path.is_file():
        raise InputError(
            f"{path} does not exist. As the weights, give a folder that holds {filename}, "
            f"or {_HUB}owner/name for a repository on the Hugging Face hub; see docs/configs.md."
        )
    return str(path)
