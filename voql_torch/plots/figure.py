"""Draws learning curves: a row for each environment, and a column for each metric."""

import io
import textwrap
from collections.abc import Sequence

from voql_torch.errors import VOQLError
from voql_torch.plots.curves import METRICS, Curve

_LINES = ("-", "--", "-.")
"""They differ as well as the colours, since curves often coincide at the optimum."""


def draw(curves: Sequence[Curve], file_format: str = "png") -> bytes:
    try:
        from matplotlib.figure import Figure
        from matplotlib.ticker import EngFormatter
    except ImportError as error:
        raise VOQLError("a plot needs matplotlib: pip install matplotlib") from error
    envs, labels = (list(dict.fromkeys(getattr(c, name) for c in curves)) for name in ("env", "label"))
    metrics = [metric for metric in METRICS if any(curve.metric == metric for curve in curves)]
    figure = Figure(figsize=(1 + 4 * len(metrics), 0.5 + 3.1 * len(envs)), layout="constrained")
    figure.suptitle("Interquartile mean over runs, with 95% bootstrap intervals", fontsize="medium")
    for env, row in zip(envs, figure.subplots(len(envs), len(metrics), squeeze=False), strict=True):
        for metric, axes in zip(metrics, row, strict=True):
            shown = [curve for curve in curves if (curve.env, curve.metric) == (env, metric)]
            for curve in shown:
                index = labels.index(curve.label)
                color, line = f"C{index % 10}", _LINES[index % len(_LINES)]
                label = f"{curve.label} ({curve.runs} run{'s' * (curve.runs > 1)})"
                axes.plot(curve.steps, curve.iqm, line, color=color, label=_literal(label))
                axes.fill_between(curve.steps, curve.low, curve.high, color=color, alpha=0.18, linewidth=0)
                if len(curve.steps) == 1:
                    axes.plot(curve.steps, curve.iqm, "o", color=color)
                    axes.vlines(curve.steps, curve.low, curve.high, color=color)
            axes.set_title(_literal(env), fontsize="medium")
            axes.set(xlabel="steps", ylabel=metric, visible=bool(shown))
            axes.xaxis.set_major_formatter(EngFormatter(sep=""))
            axes.spines[["top", "right"]].set_visible(False)
            axes.grid(alpha=0.25)
            if shown and axes is row[0]:
                axes.legend(fontsize="small")
    file = io.BytesIO()
    figure.savefig(file, format=file_format, dpi=130)
    return file.getvalue()


def _literal(text: str) -> str:
    return textwrap.fill(text, 48).replace("$", r"\$")
