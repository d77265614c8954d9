"""``diagnose`` and ``denoise``."""

from numpy.typing import DTypeLike

from gpufilt.core import checks
from gpufilt.core.arrays import Array, on_gpu
from gpufilt.core.dtypes import float_result, same_result
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.progress import in_parts
from gpufilt.core.registry import whole_image
from gpufilt.core.tiling import cuts
from gpufilt.diagnosis.examination import examine
from gpufilt.diagnosis.findings import Diagnosis
from gpufilt.engine.call import Call
from gpufilt.engine.conversion import convert, convert_into
from gpufilt.engine.operation import operation
from gpufilt.filters.denoising.arguments import as_stacks, refuse_signals
from gpufilt.filters.denoising.grain import MOST_STRENGTH, Effort, parse_effort
from gpufilt.filters.denoising.shared import TOPIC, one_image

_MOST_TOGETHER = 256  # on a GPU; their tables of blocks may take a few megabytes each


@operation(TOPIC, "other", whole_image)
def diagnose(
    image: Array, *, spatial_dims: int | None = None, channel_axis: ChannelAxis = "auto"
) -> Diagnosis:
    """Which noises an image has, how strong they are, and the pipeline that removes them.

    It knows impulses and hot pixels, stripes, and grain: white or correlated, even or dependent on
    the level. Nothing is reported of an image that is constant, has two values, or is under 32
    pixels a side, and no grain of a drawing.

    Parameters
    ----------
    image : array, shape ([slices, ]rows, columns[, channels])
        One image or stack, on the CPU or a GPU.
    spatial_dims : {2, 3}, optional
        With 3, a stack gets one diagnosis, from a sample of its frames.

    Returns
    -------
    Diagnosis
        It prints in plain words. `kinds` names what is present; `impulse`, `additive`,
        `signal_dependent`, `correlated` and `periodic` give the strengths; `pipeline` is a
        `Pipeline`.

    Examples
    --------
    >>> ramp = np.add.outer(np.arange(50, 150), np.arange(100)).astype(np.uint8)
    >>> salted = np.where(np.random.default_rng(0).random(ramp.shape) < 0.1, 255, ramp)
    >>> diagnosis = gf.diagnose(salted)
    >>> diagnosis.kinds
    ('impulse',)
    >>> print(diagnosis.pipeline)
    remove-impulses:low=255,high=255
    """
    refuse_signals("diagnose", spatial_dims)
    (case,) = examine(as_stacks(one_image(image, channel_axis, axes=spatial_dims)))
    return case.diagnosis(1, "best", spatial_dims or 2)


@operation(TOPIC, "same", whole_image, {"effort": "fast"})
def denoise(
    images: Array,
    *,
    strength: float = 1,
    effort: Effort = "best",
    spatial_dims: int | None = None,
    dtype: DTypeLike | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Remove whatever noise `diagnose` finds in each image.

    An image in which it finds none comes back unchanged.

    Parameters
    ----------
    strength : number
        A factor on the grain's estimated standard deviation. 0.7 leaves some grain and more
        texture, 1.5 is smoother, and 0 removes only impulses and stripes.
    effort : {'best', 'fast'}
        'fast' does without block matching.
    spatial_dims : {2, 3}, optional
        With 3, a stack gets one diagnosis, and neighbouring frames help each other.
    channel_axis : int, 'auto' or None
        The axis of channels, which are diagnosed together; 'auto' takes the last of three or
        more, if it has 4 or fewer.

    Examples
    --------
    >>> ramp = np.add.outer(np.arange(50, 150), np.arange(100)).astype(np.uint8)
    >>> noisy = gf.add_noise(ramp, scale=10, seed=0)
    >>> bool(np.std(gf.denoise(noisy) - ramp.astype(float)) < 2)
    True
    """
    refuse_signals("denoise", spatial_dims)
    call = Call(images, channel_axis, out, joint=True, axes=spatial_dims)
    choices = checks.number("strength", strength, 0, MOST_STRENGTH), parse_effort(effort), call.axes

    def clean(stack: Array, result: Array, diagnosis: Diagnosis) -> None:
        if diagnosis.pipeline and result.dtype != stack.dtype:
            # Rounding to the input's type would lose what the result's type can hold.
            stack = convert(stack, float_result(stack.dtype))
        for step in diagnosis.pipeline.steps:
            stack = step.apply(stack, channel_axis=-1)
        convert_into(stack, result)

    def clean_together(stacks: Array, results: Array) -> None:
        diagnoses = [case.diagnosis(*choices) for case in examine(stacks)]
        in_parts(range(len(stacks)), lambda at: clean(stacks[at], results[at], diagnoses[at]))

    def compute(source: Array, result: Array) -> None:
        source, result = as_stacks(source), as_stacks(result)
        batches = cuts(len(source), _MOST_TOGETHER if on_gpu(source) else 1)
        in_parts(batches, lambda batch: clean_together(source[batch], result[batch]))

    return call.run_whole(compute, same_result(call.dtype, dtype))
