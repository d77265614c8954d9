from gpufilt import ndimage
from gpufilt.backends.devices import devices, free_memory, to_device
from gpufilt.batch.folders import process_files
from gpufilt.batch.pipeline import Pipeline
from gpufilt.core.threads import get_num_threads, set_num_threads
from gpufilt.diagnosis.choosing import denoise, diagnose
from gpufilt.filters.colour.conversion import convert_color, to_grey
from gpufilt.filters.deconvolution.regularised import deconvolve
from gpufilt.filters.deconvolution.richardson_lucy import richardson_lucy
from gpufilt.filters.denoising.bilateral import bilateral
from gpufilt.filters.denoising.dct import dct_denoise
from gpufilt.filters.denoising.distributions import fit_noise
from gpufilt.filters.denoising.grain import bm3d, remove_grain
from gpufilt.filters.denoising.impulses import remove_impulses
from gpufilt.filters.denoising.level import noise_sigma
from gpufilt.filters.denoising.nonlocal_means import nl_means
from gpufilt.filters.denoising.outliers import remove_outliers
from gpufilt.filters.denoising.periodic import find_periodic_noise
from gpufilt.filters.denoising.stripes import remove_periodic_noise
from gpufilt.filters.denoising.total_variation import tv_denoise
from gpufilt.filters.frequency import transfer
from gpufilt.filters.frequency.estimation import estimate_transfer, transfer_from_impulse
from gpufilt.filters.frequency.filtering import (
    fft_bandpass,
    fft_bandreject,
    fft_highpass,
    fft_laplacian,
    fft_lowpass,
    fft_notch,
    frequency_filter,
    homomorphic,
)
from gpufilt.filters.frequency.restoration import degrade, inverse_filter, wiener
from gpufilt.filters.frequency.spectra import spectrum
from gpufilt.filters.light.arithmetic import combine, flat_field
from gpufilt.filters.light.paraboloid import subtract_background
from gpufilt.filters.light.rolling_ball import rolling_ball
from gpufilt.filters.linear.convolution import convolve, correlate
from gpufilt.filters.linear.edges import (
    gradient,
    gradient_direction,
    gradient_magnitude,
    laplacian,
    sharpen,
)
from gpufilt.filters.linear.named_masks import masks
from gpufilt.filters.linear.nearest import nearest_mean
from gpufilt.filters.linear.power_means import contraharmonic_mean, geometric_mean, harmonic_mean
from gpufilt.filters.linear.sharpening import (
    difference_of_gaussians,
    high_boost,
    highpass,
    local_threshold,
    unsharp_mask,
)
from gpufilt.filters.linear.smoothing import gaussian, mean
from gpufilt.filters.linear.variance import adaptive_mmse, enhance_local, local_variance
from gpufilt.filters.morphology import footprints
from gpufilt.filters.morphology.operations import (
    black_hat,
    closing,
    maximum,
    midpoint,
    minimum,
    morphological_gradient,
    opening,
    top_hat,
)
from gpufilt.filters.noise.impulses import add_impulse_noise
from gpufilt.filters.noise.models import (
    add_film_grain,
    add_noise,
    add_periodic_noise,
    add_sensor_noise,
    multiply_noise,
)
from gpufilt.filters.objects.distances import distance_transform
from gpufilt.filters.objects.labelling import fill_holes, label, remove_small_objects
from gpufilt.filters.objects.measuring import measure
from gpufilt.filters.projection import project
from gpufilt.filters.quality.errors import mse, psnr, snr
from gpufilt.filters.quality.similarity import ssim
from gpufilt.filters.rank.adaptive_median import adaptive_median
from gpufilt.filters.rank.directional import (
    directional_median,
    generalized_max_median,
    generalized_min_median,
    max_median,
    min_median,
    multistage_median,
)
from gpufilt.filters.rank.majority import majority
from gpufilt.filters.rank.operations import median, percentile, rank
from gpufilt.filters.rank.trimmed_mean import trimmed_mean
from gpufilt.filters.rank.vector_median import vector_median
from gpufilt.filters.repetition import iterate, root
from gpufilt.filters.ridges.canny import canny
from gpufilt.filters.ridges.derivatives import gaussian_derivative, gaussian_laplace
from gpufilt.filters.ridges.gabor import gabor
from gpufilt.filters.ridges.hessian import hessian_eigenvalues
from gpufilt.filters.ridges.tubes import ridges
from gpufilt.filters.stencils import stencil
from gpufilt.filters.thresholds.binarize import binarize
from gpufilt.filters.thresholds.levels import find_threshold, otsu_threshold, threshold
from gpufilt.filters.thresholds.local import niblack, sauvola
from gpufilt.filters.tone.adaptive import clahe, local_equalize
from gpufilt.filters.tone.equalization import equalize
from gpufilt.filters.tone.histograms import histogram, moment, transform_histogram
from gpufilt.filters.tone.matching import match_histogram
from gpufilt.filters.tone.points import (
    exp_transform,
    gamma,
    linear,
    log_transform,
    negative,
    piecewise_linear,
)
from gpufilt.filters.tone.slicing import bit_plane, keep_bits, lookup, quantize, slice_levels
from gpufilt.filters.tone.stretching import rescale
from gpufilt.io import Image, ImageFileError, read_image, write_image

__version__: str

__all__ = [
    "Image",
    "ImageFileError",
    "Pipeline",
    "adaptive_median",
    "adaptive_mmse",
    "add_film_grain",
    "add_impulse_noise",
    "add_noise",
    "add_periodic_noise",
    "add_sensor_noise",
    "bilateral",
    "binarize",
    "bit_plane",
    "black_hat",
    "bm3d",
    "canny",
    "clahe",
    "closing",
    "combine",
    "contraharmonic_mean",
    "convert_color",
    "convolve",
    "correlate",
    "dct_denoise",
    "deconvolve",
    "degrade",
    "denoise",
    "devices",
    "diagnose",
    "difference_of_gaussians",
    "directional_median",
    "distance_transform",
    "enhance_local",
    "equalize",
    "estimate_transfer",
    "exp_transform",
    "fft_bandpass",
    "fft_bandreject",
    "fft_highpass",
    "fft_laplacian",
    "fft_lowpass",
    "fft_notch",
    "fill_holes",
    "find_periodic_noise",
    "find_threshold",
    "fit_noise",
    "flat_field",
    "footprints",
    "free_memory",
    "frequency_filter",
    "gabor",
    "gamma",
    "gaussian",
    "gaussian_derivative",
    "gaussian_laplace",
    "generalized_max_median",
    "generalized_min_median",
    "geometric_mean",
    "get_num_threads",
    "gradient",
    "gradient_direction",
    "gradient_magnitude",
    "harmonic_mean",
    "hessian_eigenvalues",
    "high_boost",
    "highpass",
    "histogram",
    "homomorphic",
    "inverse_filter",
    "iterate",
    "keep_bits",
    "label",
    "laplacian",
    "linear",
    "local_equalize",
    "local_threshold",
    "local_variance",
    "log_transform",
    "lookup",
    "majority",
    "masks",
    "match_histogram",
    "max_median",
    "maximum",
    "mean",
    "measure",
    "median",
    "midpoint",
    "min_median",
    "minimum",
    "moment",
    "morphological_gradient",
    "mse",
    "multiply_noise",
    "multistage_median",
    "ndimage",
    "nearest_mean",
    "negative",
    "niblack",
    "nl_means",
    "noise_sigma",
    "opening",
    "otsu_threshold",
    "percentile",
    "piecewise_linear",
    "process_files",
    "project",
    "psnr",
    "quantize",
    "rank",
    "read_image",
    "remove_grain",
    "remove_impulses",
    "remove_outliers",
    "remove_periodic_noise",
    "remove_small_objects",
    "rescale",
    "richardson_lucy",
    "ridges",
    "rolling_ball",
    "root",
    "sauvola",
    "set_num_threads",
    "sharpen",
    "slice_levels",
    "snr",
    "spectrum",
    "ssim",
    "stencil",
    "subtract_background",
    "threshold",
    "to_device",
    "to_grey",
    "top_hat",
    "transfer",
    "transfer_from_impulse",
    "transform_histogram",
    "trimmed_mean",
    "tv_denoise",
    "unsharp_mask",
    "vector_median",
    "wiener",
    "write_image",
]
