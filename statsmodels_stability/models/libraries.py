"""Find the adapter for a results object."""

from typing import Any

from ..support.refusal import refusing
from .fitted import FittedModel
from .linearmodels.adapter import LinearmodelsFit
from .pyfixest.adapter import PyfixestFit
from .statsmodels.adapter import StatsmodelsFit

# statsmodels comes last, since it explains what is expected of results that none owns.
ADAPTERS: tuple[type[FittedModel], ...] = (PyfixestFit, LinearmodelsFit, StatsmodelsFit)


def adapter_for(results: Any) -> type[FittedModel]:
    return next((adapter for adapter in ADAPTERS if adapter.owns(results)), ADAPTERS[-1])


def read_model(results: Any, tested: bool) -> FittedModel:
    adapter = adapter_for(results)
    with refusing(remark := adapter.version_remark()):
        try:
            return adapter(results, tested)
        except (AttributeError, ImportError) as error:  # Adapters read private names.
            if not remark:
                raise
            raise TypeError(f"These results cannot be read ({error}). {remark}") from None


def state_of(results: Any, tested: bool) -> bytes:
    return adapter_for(results).state_of(results, tested)


def models_in(results: Any) -> list[Any]:
    return adapter_for(results).models_in(results)


def identity(results: Any) -> Any:
    return adapter_for(results).identity(results)


def auditable_names(results: Any) -> list[str]:
    """The coefficients' names; none if this kind of model is not covered."""
    try:
        return adapter_for(results).coefficient_names(results)
    except (TypeError, ValueError):
        return []
