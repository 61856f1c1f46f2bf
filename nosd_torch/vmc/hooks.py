"""Whether a module is what its class describes, so that the fast formulas hold for it."""

from torch import nn
from torch.nn.modules.module import _global_forward_hooks, _global_forward_pre_hooks


def evaluates_as(module: nn.Module, kind: type, *methods: str) -> bool:
    """Whether a call runs no hook, and the `forward` and these other methods of `kind`."""
    own_hooks = module._forward_pre_hooks or module._forward_hooks
    return not (own_hooks or _global_forward_pre_hooks or _global_forward_hooks) and all(
        name not in vars(module) and getattr(type(module), name, None) is getattr(kind, name, None)
        for name in ("__call__", "forward", *methods)
    )


def is_analytic(wavefunction: nn.Module) -> bool:
    """Whether a module has `factors`, and no hook or subclass changes it or one of its parts."""

    def described(kind: type) -> type:
        return next((x for x in kind.__mro__ if "factors" in vars(x)), kind)

    return hasattr(wavefunction, "factors") and all(
        evaluates_as(part, described(type(part)), "log_factor") for part in wavefunction.modules()
    )
