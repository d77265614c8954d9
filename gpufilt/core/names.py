"""What other libraries and programs call our operations, for the error that a wrong name gets."""

from collections.abc import Collection

from gpufilt.core import checks

# Ours, and theirs in lower case without underscores.
_OTHERS = {
    "minimum": "erode erosion greyerosion binaryerosion minimumfilter minfilter min",
    "maximum": "dilate dilation greydilation binarydilation maximumfilter maxfilter max",
    "opening": "open greyopening binaryopening",
    "closing": "close greyclosing binaryclosing",
    "opening closing top_hat": "morphologyex morphology",
    "top_hat": "whitetophat",
    "black_hat": "blacktophat bottomhat",
    "gaussian mean": "blur smooth",
    "gaussian": "gaussianblur gaussianfilter gauss gaussblur imgaussfilt",
    "mean": "uniformfilter boxfilter boxblur box average",
    "median": "medianblur medianfilter medfilt medfilt2 medfilt2d despeckle",
    "rank": "rankfilter ordfilt2",
    "percentile": "percentilefilter",
    "correlate": "filter2d imfilter",
    "convolve": "convolve2d conv2 fftconvolve",
    "gradient gradient_magnitude": "sobel scharr prewitt roberts",
    "canny gradient_magnitude": "edge edges findedges",
    "laplacian": "laplace",
    "gaussian_laplace log_transform": "log",
    "difference_of_gaussians": "dog",
    "hessian_eigenvalues": "hessian hessianmatrix hessianmatrixeigvals",
    "ridges": "sato frangi meijering tubeness vesselness",
    "unsharp_mask": "unsharp usm",
    "bilateral": "bilateralfilter denoisebilateral",
    "nl_means": "nlm nonlocalmeans denoisenlmeans fastnlmeansdenoising",
    "tv_denoise": "tv denoisetvchambolle denoisetvbregman",
    "richardson_lucy": "deconvlucy",
    "deconvolve": "deblur",
    "fft_lowpass": "lowpass butterworth",
    "fft_bandpass": "bandpass",
    "negative": "invert inverse negate bitwisenot imcomplement",
    "gamma": "adjustgamma",
    "linear": "brightness contrast convertscaleabs",
    "rescale": "normalize normalise rescaleintensity autocontrast stretch imadjust",
    "equalize": "equalise equalizehist histeq",
    "clahe": "createclahe equalizeadapthist adapthisteq",
    "match_histogram": "matchhistograms",
    "histogram": "calchist",
    "lookup": "lut",
    "quantize": "posterize",
    "threshold find_threshold": (
        "otsu li yen triangle isodata thresholdotsu thresholdli thresholdyen thresholdtriangle "
        "thresholdisodata graythresh"
    ),
    "local_threshold": "adaptivethreshold thresholdlocal",
    "sauvola": "thresholdsauvola",
    "niblack": "thresholdniblack",
    "binarize": "binarise imbinarize",
    "to_grey": "togray gray grey grayscale greyscale rgb2gray rgb2grey",
    "convert_color": "cvtcolor convertcolour rgb2lab lab2rgb rgb2hsv hsv2rgb rgb2ycbcr ycbcr2rgb",
    "combine": "add subtract multiply divide absdiff addweighted blend imagecalculator",
    "flat_field": "shading shadingcorrection",
    "footprints": "disk ball diamond strel getstructuringelement",
    "label": "connectedcomponents bwlabel",
    "measure": "regionprops regionpropstable analyzeparticles connectedcomponentswithstats",
    "fill_holes": "binaryfillholes imfill",
    "remove_small_objects": "bwareaopen removesmallholes",
    "distance_transform": "distancetransformedt edt bwdist",
    "majority": "modal modefilter",
    "add_noise": "randomnoise imnoise",
    "psnr": "peaksignalnoiseratio",
    "ssim": "structuralsimilarity",
    "mse": "meansquarederror",
    "project": "zproject mip",
    "read_image": "imread",
    "write_image": "imwrite imsave",
}
OURS = {other: ours.split() for ours, others in _OTHERS.items() for other in others.split()}
_GEOMETRY = ("resize", "zoom", "rotate", "warp", "warpaffine", "affinetransform", "crop", "flip")


def hint(name: str, known: Collection[str]) -> str:
    """A clause for the error that ``name`` is none of ``known``, in their spelling; or none."""
    spelt, wanted = {_bare(x): x for x in known}, _bare(name)
    if wanted in _GEOMETRY:
        return "; gpufilt leaves resizing, rotating and warping to other libraries"
    ours = [spelt[x] for x in map(_bare, OURS.get(wanted, [wanted])) if x in spelt]
    if not ours:
        return checks.suggestion(name, known)
    if wanted in spelt:
        return f"; did you mean {ours[0]!r}?"
    return f"; gpufilt calls it {' or '.join(map(repr, ours))}"


def _bare(name: str) -> str:
    return name.lower().replace("_", "").replace("-", "")
