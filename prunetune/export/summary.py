"""What `prunetune export` prints."""

from typing import Any

from rich.console import Console

from prunetune.export.shipping import Export
from search_spaces.sections.metrics import PERPLEXITY, Metric

_TIMES = ("latency_ms", "batch_latency_ms")
_SAME_SPEED = 1.05  # A ratio below this is within the noise of a timing.


def show_export(console: Console, export: Export, metric: Metric) -> None:
    about = export.description
    size = sum((export.path / name).stat().st_size for name in about.get("files", [""]))
    lines = [
        f"Trial {export.trial} ({about['method']}): {about['params']:,} parameters, "
        f"{about['keep']:.1%} of the dense "
        f"model's; validation {metric.title} {metric.show(about['val_score'])}, "
        f"test {metric.show(about['test_score'])}.",
        f"Wrote {export.path} ({size:,} bytes).",
    ]
    if "int8" not in about:
        lines[-1] += f" Its outputs are within {about['largest_difference']:.1g} of the trial's."
    if "files" in about:
        generated = ", and generated with it" * (metric == PERPLEXITY)
        lines.append(f"transformers has loaded it in a process of its own{generated}.")
    if "bytes_with_zeros" in about:
        lines.append(_what_a_mask_gains(size, about["bytes_with_zeros"]))
    elif about["kind"] == "mask":
        lines.append("This model is masked, and the file holds its zeros. To train it, use hold_masks.")
    if "int8" in about:
        lines += ["", *_beside_the_float_file(about["int8"], metric), *_int8_verdict(about["int8"], metric)]
    lines += ["", *what_it_takes(about)]
    if tokenizer := about["preprocessing"].get("tokenizer"):
        lines.append(f"Its tokenizer is in {export.path.with_name(tokenizer)}. Ship the two together.")
    lines.append(f"What its inputs and outputs mean is in {export.description_path}.")
    console.print("\n".join(lines), soft_wrap=True)


def what_it_takes(about: dict[str, Any]) -> list[str]:
    takes = [] if "files" in about else [f"It takes {_inputs(about)}."]
    return [*about.get("loading", ()), *takes, *about["instructions"]]


def _inputs(about: dict[str, Any]) -> str:
    types = about.get("inputs") or {"input": about["input"]}
    return ", ".join(
        f"`{name}` as {each['dtype']} [{', '.join(map(str, each['shape']))}]" for name, each in types.items()
    )


def _what_a_mask_gains(size: int, with_zeros: int) -> str:
    if size >= with_zeros:
        return "This model is masked, but could not be stored any smaller. It is no faster either."
    return (
        f"This model is masked. Stored compactly, it takes {size / with_zeros:.0%} of the {with_zeros:,} "
        "bytes that it would with its zeros. That saves disk only: once loaded, it is as large and as slow "
        "as the dense one."
    )


def _beside_the_float_file(int8: dict[str, Any], metric: Metric) -> list[str]:
    rows: list[tuple[str, ...]] = [
        ("", f"test {metric.heading}", "bytes", "one input", f"a batch of {int8['timed_batch']}")
    ]
    for name, each in int8["measured"].items():
        times = (f"{each[key]:.3g} ms" if each[key] < 100 else f"{each[key]:,.0f} ms" for key in _TIMES)
        rows.append((name, metric.number(each["test_score"]), f"{each['bytes']:,}", *times))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        *("   ".join(map(str.rjust, row, widths)) for row in rows),
        f"Scored on {int8['test_samples']:,} test samples, and timed in turns on one thread of this CPU.",
        f"It has {int8['recipe']}.",
        f"That moves its outputs on validation data by {int8['output_error']:.1%} of their spread.",
    ]


def _int8_verdict(int8: dict[str, Any], metric: Metric) -> list[str]:
    exact, own = int8["measured"]["float"], int8["measured"]["int8"]
    gain = metric.merit(own["test_score"] - exact["test_score"])
    gap = metric.number(abs(gain)) + " points" * metric.percent
    score = "scores the same" if gain == 0 else f"scores {gap} {'better' if gain > 0 else 'worse'}"
    share = own["bytes"] / exact["bytes"]
    size = f"takes {share:.0%} of the bytes" if share < 1 else "is larger"
    alone, batched = int8["speedup"], int8["batch_speedup"]
    lines = [
        f"The int8 file {score}, and {size}. "
        f"It is {_speed(alone)} for one input, and {_speed(batched)} for a batch."
    ]
    if int8["noisy"]:
        lines.append("The machine was busy, so those speeds are uncertain. Export again when it is idle.")
    elif max(alone, batched) < _SAME_SPEED:
        lines.append(f"Export without --int8{', unless you need the smaller file' * (share < 1)}.")
    return lines


def _speed(speedup: float) -> str:
    if speedup >= _SAME_SPEED:
        return f"{speedup:.2f}x as fast"
    return f"slower ({1 / speedup:.2f}x the time)" if speedup <= 1 / _SAME_SPEED else "no faster"
