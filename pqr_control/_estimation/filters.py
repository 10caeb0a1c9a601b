"""The choice of an observer's equations, by its timebase."""

from .base_filter import Filter
from .continuous_filter import ContinuousFilter
from .discrete_filters import DiscreteFilter, PredictorFilter, SampledFilter
from .observer import Observer


def filter_of(observer: Observer, sample_time: float | None) -> Filter:
    """The observer's equations: on samples if there is a `sample_time`, and otherwise in the plant's own timebase."""
    if sample_time not in observer.filters:
        discrete = DiscreteFilter if observer.L is None else PredictorFilter
        unsampled = discrete if observer.problem.model.dt else ContinuousFilter
        observer.filters[sample_time] = SampledFilter(observer, sample_time) if sample_time else unsampled(observer)
    return observer.filters[sample_time]
