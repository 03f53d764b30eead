"""What `prunetune export` prints."""

from rich.console import Console

from prunetune.exporting import Export
from search_spaces.metrics import Metric


def show_export(console: Console, export: Export, metric: Metric) -> None:
    about = export.description
    lines = [
        f"Trial {export.trial} ({about['method']}): {about['params']:,} parameters, "
        f"{about['keep']:.1%} of the dense "
        f"model's; validation {metric.title} {metric.show(about['val_score'])}, "
        f"test {metric.show(about['test_score'])}.",
        f"Wrote {export.path} ({export.path.stat().st_size:,} bytes). Its outputs are within "
        f"{about['largest_difference']:.1g} of the trial's.",
        f"What its inputs and outputs mean is in {export.description_path}.",
    ]
    if tokenizer := about["preprocessing"].get("tokenizer"):
        lines.append(f"Its tokenizer is in {export.path.with_name(tokenizer)}. Ship the two together.")
    if about["kind"] == "mask":
        lines.append("This model is masked: it holds zeros, but is no smaller or faster than the dense one.")
    console.print("\n".join(lines), soft_wrap=True)
