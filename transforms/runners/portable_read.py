"""Beam's splittable read of an `UnboundedSource`, with stable keys and no bundle finalization, for Flink."""

import pickle
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.io import unbounded_source
from apache_beam.io.watermark_estimators import ManualWatermarkEstimator


class PortableRead(unbounded_source.ReadFromUnboundedSource):
    """The read of a source whose checkpoint marks need no finalizing."""

    def expand(self, begin: Any) -> Any:
        # Flink keys a reader's state by its element as the worker encodes it anew for each bundle, and
        # pickling an object twice need not give the same bytes.
        element = beam.Create([pickle.dumps(self._source)]).with_output_types(bytes)
        read = _Read(self._poll_interval, self._max_records_per_bundle, self._max_read_time_seconds)
        return begin | "Create" >> element | "ReadUnbounded" >> beam.ParDo(read)


class _Restrictions(unbounded_source._UnboundedSourceRestrictionProvider):
    """The restrictions of a source that comes as its pickled bytes."""

    def initial_restriction(self, element: bytes) -> Any:
        return super().initial_restriction(pickle.loads(element))


_TRACKER = beam.DoFn.RestrictionParam(_Restrictions())
_ESTIMATOR = beam.DoFn.WatermarkEstimatorParam(ManualWatermarkEstimator.default_provider())


class _Read(unbounded_source._ReadFromUnboundedSourceDoFn):
    """A reading DoFn that asks for no bundle finalization.

    A worker sets a DoFn aside, open reader and all, until its bundle is finalized, and Flink finalizes only
    at a checkpoint. Each bundle would connect anew, and without checkpoints none would be let go.
    """

    @beam.DoFn.unbounded_per_element()
    def process(self, element: bytes, tracker: Any = _TRACKER, estimator: Any = _ESTIMATOR) -> Iterator[Any]:
        unheard = beam.DoFn.BundleFinalizerParam()
        yield from super().process(element, unheard, tracker, estimator)
