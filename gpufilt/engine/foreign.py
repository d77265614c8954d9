"""Arrays that need more than DLPack: xarray's, and PyTorch's bfloat16."""

from collections.abc import Callable
from typing import Any

from gpufilt.core.interchange import is_labelled
from gpufilt.core.registry import Operation
from gpufilt.core.tensors import is_bfloat16

Again = Callable[[dict[str, Any]], Any]
"""Calls the operation with other arguments, the images among them."""

_PIXEL_BY_PIXEL = ("mask", "out")


def call_on_labelled(entry: Operation, original: Any, named: dict[str, Any], again: Again) -> Any:
    """Images of a ``DataArray`` come back with its dimensions and coordinates."""
    out, model = named.get("out"), original
    for name in ("axis", "channel_axis"):
        if name not in entry.own and isinstance(named.get(name), str) and named[name] in model.dims:
            named[name] = original.get_axis_num(named[name])
    for name in (*_PIXEL_BY_PIXEL, *entry.companions):
        if is_labelled(value := named.get(name)):
            named[name] = _aligned(value, original, name, widens=name != "out")
    result = again({entry.subject: original.data} | named)
    if out is not None:
        return out
    if entry.projects or (entry.merges and result.ndim < original.ndim):
        settings = entry.with_defaults(named)
        axis = settings["axis" if entry.projects else "channel_axis"]
        gone = original.dims[-1 if axis == "auto" else axis]
        model = original.drop_vars([x for x, own in original.coords.items() if gone in own.dims])
        model = model.isel({gone: 0})
    elif not entry.can_be_step and not isinstance(result, tuple):
        return result
    return _labelled(result, model)


def _aligned(value: Any, original: Any, name: str, widens: bool) -> Any:
    """Its data with the axes in the images' order, which its dimensions' names tell."""
    if not {*value.dims} <= {*original.dims}:
        raise ValueError(
            f"{name} has the dimensions {value.dims}, but the images have {original.dims}"
        )
    for dim in value.indexes.keys() & original.indexes.keys():
        if not value.indexes[dim].equals(original.indexes[dim]):
            raise ValueError(f"{name} and the images have different coordinates along {dim!r}")
    if not widens:
        return value.transpose(*(x for x in original.dims if x in value.dims)).data
    return value.variable.set_dims(dict(original.sizes) | dict(value.sizes)).data


def _labelled(result: Any, model: Any) -> Any:
    if isinstance(result, tuple):
        parts = [_labelled(part, model) for part in result]
        return type(result)(*parts) if hasattr(result, "_fields") else tuple(parts)
    if getattr(result, "shape", None) != model.shape:
        return result
    labelled = model.copy(deep=False, data=result)
    # How the input was packed into its file need not suit the result's values.
    stale = ("dtype", "scale_factor", "add_offset")
    labelled.encoding = {name: x for name, x in model.encoding.items() if name not in stale}
    return labelled


def call_on_bfloat16(entry: Operation, original: Any, named: dict[str, Any], again: Again) -> Any:
    """Where the images, ``dtype`` or ``out`` are bfloat16: in float32, and rounded at the end."""
    out, asked = named.pop("out", None), named.get("dtype")
    if not hasattr(original, "bfloat16"):
        raise TypeError("dtype and out can only be bfloat16 for PyTorch's tensors")
    keeps = entry.result in ("exact", "same") or entry.projects or entry.merges
    keeps &= entry.with_defaults(named).get("how") not in ("mean", "sum", "std")
    narrows = is_bfloat16(asked) or (asked is None and is_bfloat16(original) and keeps)
    named |= {"dtype": "float32"} if is_bfloat16(asked) else {}
    result = again({entry.subject: original.float() if is_bfloat16(original) else original} | named)
    if narrows:
        result = tuple(x.bfloat16() for x in result) if type(result) is tuple else result.bfloat16()
    if out is None:
        return result
    if (out.shape, out.dtype) != (result.shape, result.dtype):
        raise TypeError(
            f"out must be {result.dtype} of shape {tuple(result.shape)}, not {out.dtype} of "
            f"{tuple(out.shape)}"
        )
    return out.copy_(result)
