"""TensorBoard's kinds of summary, from plain data."""

import math
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
from tensorboard.compat.proto.summary_pb2 import HistogramProto, Summary, SummaryMetadata
from tensorboard.compat.proto.tensor_pb2 import TensorProto
from tensorboard.plugins.custom_scalar import layout_pb2
from tensorboard.plugins.custom_scalar.metadata import CONFIG_SUMMARY_TAG
from tensorboard.plugins.hparams.summary_v2 import hparams_pb

from voql_torch.logs.records import Array

_BINS = 30
_CHARTS = {
    "Returns": {
        "Training return": ["rollout/ep_return"],
        "Evaluation return": ["eval/mean_reward"],
    },
    "Exploration": {
        "Mean optimistic bonus": ["bonus/optimistic"],
        "Share of episodes that switched": ["switch/share"],
    },
}


def scalars(values: Mapping[str, float]) -> list[Summary.Value]:
    return [Summary.Value(tag=tag, simple_value=value) for tag, value in values.items()]


def log_histogram(tag: str, values: Array) -> list[Summary.Value]:
    """Of log10 of the positive values, which span many powers of ten. Nothing if there are none."""
    logs = np.log10(values[values > 0].astype(float))
    if not len(logs):
        return []
    counts, edges = np.histogram(logs, _BINS, (logs.min() - 0.01, logs.max() + 0.01))
    histogram = HistogramProto(
        min=edges[0],
        max=edges[-1],
        num=len(logs),
        sum=logs.sum(),
        sum_squares=logs @ logs,
        bucket_limit=edges[1:].tolist(),
        bucket=counts.tolist(),
    )
    return [Summary.Value(tag=tag, histo=histogram)]


def image(tag: str, encoded: bytes, size: tuple[int, int]) -> Summary.Value:
    """`encoded` is a PNG, or a GIF, which TensorBoard plays."""
    picture = Summary.Image(width=size[0], height=size[1], colorspace=3, encoded_image_string=encoded)
    return Summary.Value(tag=tag, image=picture)


def literal_text(tag: str, text: str) -> Summary.Value:
    """TensorBoard reads text as Markdown, so it goes in as a code block."""
    return _plugin_value(tag, "text", textwrap.indent(text, "    ").encode())


def hparams(settings: Mapping[str, Any]) -> Summary.Value:
    """The plugin takes only booleans, finite numbers and strings, so the rest become strings."""
    plain = {
        name: value if isinstance(value, int | float) and math.isfinite(value) else str(value)
        for name, value in settings.items()
    }
    # With no id of its own, a trial is listed under its run's name and not under a hash.
    return hparams_pb(plain, trial_id="").value[0]


def layout() -> Summary.Value:
    """The Custom Scalars tab: the band between the outer values, around the optimistic one and the return."""

    both = ["values/optimistic", "values/achieved"]
    series = [
        layout_pb2.MarginChartContent.Series(
            value=tag, lower="values/over_pessimistic", upper="values/over_optimistic"
        )
        for tag in both
    ]

    def lines(title: str, tags: list[str]) -> layout_pb2.Chart:
        content = layout_pb2.MultilineChartContent(tag=[f"^{tag}$" for tag in tags])
        return layout_pb2.Chart(title=title, multiline=content)

    start = [
        layout_pb2.Chart(
            title="Band, optimistic value and return", margin=layout_pb2.MarginChartContent(series=series)
        ),
        lines("Optimistic value and return alone", both),
    ]
    categories = [
        layout_pb2.Category(title="Start state: over-pessimistic to over-optimistic value", chart=start),
        *(
            layout_pb2.Category(title=title, chart=[lines(*chart) for chart in charts.items()])
            for title, charts in _CHARTS.items()
        ),
    ]
    encoded = layout_pb2.Layout(category=categories).SerializeToString()
    return _plugin_value(CONFIG_SUMMARY_TAG, "custom_scalars", encoded)


def _plugin_value(tag: str, plugin: str, content: bytes) -> Summary.Value:
    metadata = SummaryMetadata(plugin_data=SummaryMetadata.PluginData(plugin_name=plugin))
    tensor = TensorProto(dtype="DT_STRING", string_val=[content])
    return Summary.Value(tag=tag, metadata=metadata, tensor=tensor)
