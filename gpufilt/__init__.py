"""Fast, exact image filters for large batches, on NumPy and on CuPy.

The public interface is ``gpufilt.__all__``, ``gpufilt.ndimage.__all__`` and the command line.
Other submodules may change.
"""

import importlib
from typing import Any

from gpufilt.core import forks as _forks  # before any thread can be importing the rest

__version__ = "0.2.0"

# A module is imported when one of its names is first used, so that a process that runs one filter
# starts quickly. __init__.pyi has the same names for type checkers.
_NAMES = {
    "backends.devices": "devices free_memory to_device",
    "batch.folders": "process_files",
    "batch.pipeline": "Pipeline",
    "core.threads": "get_num_threads set_num_threads",
    "diagnosis.choosing": "denoise diagnose",
    "filters.colour.conversion": "convert_color to_grey",
    "filters.deconvolution.richardson_lucy": "richardson_lucy",
    "filters.deconvolution.regularised": "deconvolve",
    "filters.denoising.bilateral": "bilateral",
    "filters.denoising.nonlocal_means": "nl_means",
    "filters.denoising.total_variation": "tv_denoise",
    "filters.denoising.dct": "dct_denoise",
    "filters.denoising.distributions": "fit_noise",
    "filters.denoising.grain": "bm3d remove_grain",
    "filters.denoising.outliers": "remove_outliers",
    "filters.denoising.impulses": "remove_impulses",
    "filters.denoising.level": "noise_sigma",
    "filters.denoising.periodic": "find_periodic_noise",
    "filters.denoising.stripes": "remove_periodic_noise",
    "filters.frequency": "transfer",
    "filters.frequency.estimation": "estimate_transfer transfer_from_impulse",
    "filters.frequency.filtering": (
        "fft_bandpass fft_bandreject fft_highpass fft_laplacian fft_lowpass fft_notch "
        "frequency_filter homomorphic"
    ),
    "filters.frequency.restoration": "degrade inverse_filter wiener",
    "filters.frequency.spectra": "spectrum",
    "filters.light.arithmetic": "combine flat_field",
    "filters.light.rolling_ball": "rolling_ball",
    "filters.linear.convolution": "convolve correlate",
    "filters.linear.edges": "gradient gradient_direction gradient_magnitude laplacian sharpen",
    "filters.linear.named_masks": "masks",
    "filters.linear.nearest": "nearest_mean",
    "filters.linear.power_means": "contraharmonic_mean geometric_mean harmonic_mean",
    "filters.linear.sharpening": (
        "difference_of_gaussians high_boost highpass local_threshold unsharp_mask"
    ),
    "filters.linear.smoothing": "gaussian mean",
    "filters.linear.variance": "adaptive_mmse enhance_local local_variance",
    "filters.morphology": "footprints",
    "filters.morphology.operations": (
        "black_hat closing maximum midpoint minimum morphological_gradient opening top_hat"
    ),
    "filters.noise.impulses": "add_impulse_noise",
    "filters.noise.models": (
        "add_film_grain add_noise add_periodic_noise add_sensor_noise multiply_noise"
    ),
    "filters.light.paraboloid": "subtract_background",
    "filters.objects.distances": "distance_transform",
    "filters.objects.labelling": "fill_holes label remove_small_objects",
    "filters.objects.measuring": "measure",
    "filters.rank.majority": "majority",
    "filters.ridges.canny": "canny",
    "filters.projection": "project",
    "filters.quality.errors": "mse psnr snr",
    "filters.quality.similarity": "ssim",
    "filters.rank.adaptive_median": "adaptive_median",
    "filters.rank.directional": (
        "directional_median generalized_max_median generalized_min_median max_median min_median "
        "multistage_median"
    ),
    "filters.rank.operations": "median percentile rank",
    "filters.rank.trimmed_mean": "trimmed_mean",
    "filters.rank.vector_median": "vector_median",
    "filters.repetition": "iterate root",
    "filters.ridges.derivatives": "gaussian_derivative gaussian_laplace",
    "filters.ridges.hessian": "hessian_eigenvalues",
    "filters.ridges.tubes": "ridges",
    "filters.ridges.gabor": "gabor",
    "filters.stencils": "stencil",
    "filters.thresholds.levels": "find_threshold otsu_threshold threshold",
    "filters.thresholds.local": "niblack sauvola",
    "filters.thresholds.binarize": "binarize",
    "filters.tone.adaptive": "clahe local_equalize",
    "filters.tone.equalization": "equalize",
    "filters.tone.histograms": "histogram moment transform_histogram",
    "filters.tone.matching": "match_histogram",
    "filters.tone.points": "exp_transform gamma linear log_transform negative piecewise_linear",
    "filters.tone.slicing": "bit_plane keep_bits lookup quantize slice_levels",
    "filters.tone.stretching": "rescale",
    "io": "Image ImageFileError read_image write_image",
    "ndimage": "ndimage",
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names.split()}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        hint = "" if name.startswith("_") else _hint(name)
        raise AttributeError(f"module 'gpufilt' has no attribute {name!r}{hint}")
    module = importlib.import_module(f"gpufilt.{_HOMES[name]}")
    found = module if name == _HOMES[name] else getattr(module, name, None)
    found = found or importlib.import_module(f"{module.__name__}.{name}")
    globals()[name] = found
    return found


def _hint(name: str) -> str:
    return str(importlib.import_module("gpufilt.core.names").hint(name, __all__))


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
