"""What `prunetune export` prints."""

from typing import Any

from rich.console import Console

from prunetune.exporting import Export
from search_spaces.metrics import Metric


def show_export(console: Console, export: Export, metric: Metric) -> None:
    about, size = export.description, export.path.stat().st_size
    lines = [
        f"Trial {export.trial} ({about['method']}): {about['params']:,} parameters, "
        f"{about['keep']:.1%} of the dense "
        f"model's; validation {metric.title} {metric.show(about['val_score'])}, "
        f"test {metric.show(about['test_score'])}.",
        f"Wrote {export.path} ({size:,} bytes). Its outputs are within "
        f"{about['largest_difference']:.1g} of the trial's.",
    ]
    if about["kind"] == "mask":
        lines.append(_what_a_mask_gains(size, about["bytes_with_zeros"]))
    lines += ["", f"It takes {_inputs(about)}.", *about["instructions"]]
    if tokenizer := about["preprocessing"].get("tokenizer"):
        lines.append(f"Its tokenizer is in {export.path.with_name(tokenizer)}. Ship the two together.")
    lines.append(f"What its inputs and outputs mean is in {export.description_path}.")
    console.print("\n".join(lines), soft_wrap=True)


def _inputs(about: dict[str, Any]) -> str:
    types = about.get("inputs") or {"input": about["input"]}
    return ", ".join(
        f"`{name}` as {each['dtype']} [{', '.join(map(str, each['shape']))}]" for name, each in types.items()
    )


def _what_a_mask_gains(size: int, with_zeros: int) -> str:
    if size >= with_zeros:
        return "This model is masked, but has too few zeros to be stored smaller. It is no faster either."
    return (
        f"This model is masked. Stored compactly, it takes {size / with_zeros:.0%} of the {with_zeros:,} "
        "bytes that it would with its zeros. That saves disk only: once loaded, it is as large and as slow "
        "as the dense one."
    )
