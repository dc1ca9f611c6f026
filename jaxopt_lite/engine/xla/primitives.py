"""Which primitives can take the lanes as one more axis, and with which parameters."""

from typing import Any

from ...core.marked import MARKED
from ...host.jax_version import PLAIN_CALL, SCAN_PARAMETERS


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


ELEMENTWISE = _names("""
    abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp
    convert_element_type copy cos cosh cospi div eq erf erfc exp exp2 expm1 floor fmuladd ge gt
    integer_pow is_finite le log log1p log2 logistic lt max min mul ne neg not one_minus_square or
    polynomial pow rem round rsqrt select_n sign sin sinh sinpi sqrt square stop_gradient sub tan
    tanh tanpi xor
""")
# These name the axes that they work on, counted from the front.
BY_AXIS = _names("""
    argmax argmin concatenate cumsum reduce_and reduce_max reduce_min reduce_or reduce_prod
    reduce_sum rev split squeeze stack unstack
""")

_CALL = _names("call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros fwd_jaxpr_thunk bwd out_trees")
_PLACEMENT = _names("sharding out_sharding")
_PARAMETERS = {
    **dict.fromkeys(
        ELEMENTWISE, _names("accuracy new_dtype out_dtype rounding_method unroll weak_type y")
    ),
    **dict.fromkeys(BY_AXIS, _names("axes axis dimension dimensions index_dtype reverse sizes")),
    **dict.fromkeys((PLAIN_CALL, "custom_jvp_call", "custom_vjp_call"), _CALL),
    "jit": _names("""
        jaxpr in_shardings out_shardings in_layouts out_layouts donated_invars ctx_mesh name
        keep_unused inline compiler_options_kvs
    """),
    MARKED.name: _names("name jaxpr over"),
    "remat2": _names("jaxpr prevent_cse differentiated policy"),
    "broadcast_in_dim": _names("shape broadcast_dimensions"),
    "reshape": _names("new_sizes dimensions"),
    "transpose": _names("permutation"),
    "slice": _names("start_indices limit_indices strides"),
    "dynamic_slice": _names("slice_sizes"),
    "pad": _names("padding_config"),
    "dot_general": _names("dimension_numbers precision preferred_element_type"),
    "cond": _names("branches branches_platforms"),
    "while": _names("cond_nconsts cond_jaxpr body_nconsts body_jaxpr"),
    "scan": _names(SCAN_PARAMETERS),
}


def is_known(eqn: Any) -> bool:
    """The meaning of any other primitive or parameter is never guessed, and is left to JAX."""
    known = _PARAMETERS.get(eqn.primitive.name)
    given = {name for name, value in eqn.params.items() if value is not None}
    return known is not None and given - _PLACEMENT <= known
