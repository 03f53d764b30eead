"""A Hugging Face model gets the inputs that its own image processor or tokenizer gives."""

import json
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest
import tokenizers
import torch
import transformers
from PIL import Image

import prunetune
from search_spaces.errors import InputError
from search_spaces.records.facts import StudyFacts
from tests.support.helpers import exhaustive_unless, task_from
from trainables.data.sources.images.processor import MeasuredProcessor
from trainables.export.raw.choice import raw_inputs
from trainables.export.running import opened
from trainables.export.writing import write_checked
from trainables.runtime.batches import forward, sample_count

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SAMPLES = 20
SQUARE, SHORTEST = {"height": 32, "width": 32}, {"shortest_edge": 40}
CROPPED = {"size": SHORTEST, "crop_size": SQUARE}
ENCODER = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 16}
PATCHES = ENCODER | {"image_size": 32, "patch_size": 16}
STAGES = {"hidden_sizes": [8, 8], "depths": [1, 1]}
EFFICIENT = {"width_coefficient": 0.25, "depth_coefficient": 0.1, "hidden_dim": 320}
WORDS = ["<s>", "<pad>", "</s>", "<unk>", "good", "bad", "very", "film"]
DECODER = {"n_embd": 8, "n_layer": 1, "n_head": 2, "n_positions": 32}


@dataclass
class Photos:
    kind: str
    config: dict
    processor: str
    settings: dict

    def save(self, folder):
        """Save the model, its processor and photos of many shapes. Returns the model and `data`."""
        config = transformers.AutoConfig.for_model(self.kind, architectures=[], **self.config)
        transformers.AutoModelForImageClassification.from_config(config).save_pretrained(folder / "model")
        getattr(transformers, f"{self.processor}ImageProcessor")(**self.settings).save_pretrained(
            folder / "model"
        )
        generator = np.random.default_rng(0)
        for number in range(SAMPLES):
            (place := folder / "photos" / str(number % 2)).mkdir(parents=True, exist_ok=True)
            pixels = generator.integers(256, size=(*generator.integers(24, 70, 2), 3), dtype=np.uint8)
            Image.fromarray(pixels).save(place / f"{number}.png")
        model = transformers.AutoModelForImageClassification.from_pretrained(folder / "model")
        return model, {"path": str(folder / "photos")}

    def require_own(self, inputs, folder):
        """Require that each of the inputs is what the processor makes of one of the photos."""
        own = transformers.AutoImageProcessor.from_pretrained(folder / "model")
        wanted = torch.cat(
            [own(Image.open(each), return_tensors="pt").pixel_values for each in folder.rglob("*.png")]
        )
        gaps = (inputs[:, None] - wanted).abs().flatten(2).amax(dim=2).amin(dim=1)
        assert gaps.max() <= 1e-5 * wanted.abs().max()
        return {"pixel_values": inputs}


@dataclass
class Texts:
    kind: str
    config: dict
    settings: dict = field(default_factory=dict)
    template: str = "<s> $A </s>"
    columns: tuple = ("text",)

    def rows(self):
        texts = [f"{'very ' * (n // 2)}{WORDS[4 + n % 2]} film" for n in range(SAMPLES)]
        return pd.DataFrame({"text": texts, "other": texts[::-1], "label": np.arange(SAMPLES) % 2})

    def save(self, folder):
        backend = tokenizers.Tokenizer(
            tokenizers.models.WordLevel({w: n for n, w in enumerate(WORDS)}, "<unk>")
        )
        backend.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
        backend.post_processor = tokenizers.processors.TemplateProcessing(
            self.template, f"{self.template} $B:1 </s>:1", [("<s>", 0), ("</s>", 2)]
        )
        settings = {"pad_token": "<pad>", "eos_token": "</s>", "unk_token": "<unk>"} | self.settings
        own = transformers.PreTrainedTokenizerFast(tokenizer_object=backend, **settings)
        if self.kind == "xlnet":  # Its own class pads on the left, and gives padding a token type of its own.
            pieces = [(word, 0.0) for word in ["<unk>", "<pad>", *(f"▁{each}" for each in WORDS[4:])]]
            own = transformers.XLNetTokenizer(vocab=pieces)
        own.save_pretrained(folder / "model")
        config = {"vocab_size": 16, "pad_token_id": 1, "initializer_range": 0.5} | self.config
        config = transformers.AutoConfig.for_model(self.kind, **config)
        transformers.AutoModelForSequenceClassification.from_config(config).save_pretrained(folder / "model")
        self.rows().to_csv(folder / "texts.csv", index=False)
        model = transformers.AutoModelForSequenceClassification.from_pretrained(folder / "model")
        return model, {"path": str(folder / "texts.csv"), "text": [*self.columns], "target": "label"}

    def require_own(self, inputs, folder):
        """Require that a batch is what the tokenizer makes of the same texts together."""
        own = transformers.AutoTokenizer.from_pretrained(folder / "model")
        own.pad_token = own.pad_token or own.eos_token
        rows = self.rows()[[*self.columns]].to_numpy().tolist()
        by_tokens = {tuple(own(*row, truncation=True).input_ids): row for row in rows}
        ids, masks = inputs["input_ids"], inputs["attention_mask"]
        texts = [by_tokens[tuple(each[mask == 1].tolist())] for each, mask in zip(ids, masks, strict=True)]
        wanted = dict(
            own(*map(list, zip(*texts, strict=True)), padding=True, truncation=True, return_tensors="pt")
        )
        torch.testing.assert_close(inputs, wanted)
        return wanted


TYPES = {"model_input_names": ["input_ids", "token_type_ids", "attention_mask"]}
FAMILIES = {
    "vit": Photos("vit", PATCHES, "ViT", {"size": SQUARE}),
    "vit, unscaled": Photos("vit", PATCHES, "ViT", {"size": SQUARE, "do_rescale": False, "resample": 0}),
    "vit, unnormalised": Photos("vit", PATCHES, "ViT", {"size": SQUARE, "do_normalize": False}),
    "deit": Photos("deit", PATCHES, "DeiT", {"size": {"height": 40, "width": 40}, "crop_size": SQUARE}),
    "beit": Photos("beit", PATCHES, "Beit", {"size": SQUARE, "do_center_crop": False, "resample": 3}),
    "dinov2": Photos("dinov2", PATCHES, "Bit", CROPPED),
    "bit": Photos("bit", STAGES | {"embedding_size": 8, "num_groups": 2}, "Bit", CROPPED),
    "convnext": Photos("convnext", STAGES | {"num_stages": 2}, "ConvNext", {"size": {"shortest_edge": 32}}),
    "resnet": Photos("resnet", STAGES, "ConvNext", {"size": {"shortest_edge": 32}, "crop_pct": 0.7}),
    "efficientnet": Photos("efficientnet", EFFICIENT, "EfficientNet", {"size": SQUARE}),
    "efficientnet, offset": Photos(
        "efficientnet",
        EFFICIENT,
        "EfficientNet",
        {"size": SQUARE, "rescale_offset": True, "rescale_factor": 1 / 127.5, "include_top": False},
    ),
    "mobilenet_v2": Photos("mobilenet_v2", {"depth_multiplier": 0.1}, "MobileNetV2", CROPPED),
    "mobilevit": Photos(
        "mobilevit", {"hidden_sizes": [8] * 3, "neck_hidden_sizes": [8] * 7}, "MobileViT", CROPPED
    ),
    "poolformer": Photos(
        "poolformer", STAGES | {"num_encoder_blocks": 2}, "PoolFormer", CROPPED | {"crop_pct": 0.9}
    ),
    "swin": Photos(
        "swin",
        {"image_size": 32, "embed_dim": 8, "depths": [1], "num_heads": [2], "window_size": 4},
        "ViT",
        {"size": SQUARE, "image_mean": [0.4, 0.5, 0.6], "image_std": [0.1, 0.2, 0.3]},
    ),
    "levit": Photos(
        "levit",
        {"image_size": 64, "hidden_sizes": [16] * 3, "depths": [1] * 3, "key_dim": [4] * 3},
        "Levit",
        {"size": {"shortest_edge": 64}, "crop_size": {"height": 64, "width": 64}},
    ),
    "bert": Texts("bert", ENCODER, TYPES, columns=("text", "other")),
    "distilbert": Texts("distilbert", ENCODER | {"hidden_dim": 16}),
    "roberta": Texts("roberta", ENCODER, {"model_max_length": 8, "truncation_side": "left"}),
    "xlnet": Texts(
        "xlnet", {"d_model": 8, "n_layer": 1, "n_head": 2, "d_inner": 16}, columns=("text", "other")
    ),
    "gpt2": Texts("gpt2", DECODER, template="$A"),
    "gpt2, on the left": Texts("gpt2", DECODER, {"padding_side": "left"}, "$A"),
    "gpt2, no pad token": Texts("gpt2", DECODER | {"pad_token_id": 2}, {"pad_token": None}, "$A"),
    "llama": Texts("llama", ENCODER, {"padding_side": "left"}, "<s> $A"),
}
IN_CI = ("mobilevit", "efficientnet", "xlnet")


def study_of(folder, data):
    return task_from(model=f"hf/{folder / 'model'}", data=data, train={"epochs": 0}, finetune=0)


def seen_in_prune(model, data):
    """The last batch of several samples that a model is called on while it is pruned."""
    seen = []
    model.register_forward_pre_hook(lambda _, given, named: seen.append(named or given[0]), with_kwargs=True)
    prunetune.prune(model, "magnitude", 1, data, refit=False)
    return [each for each in seen if sample_count(each) > 2][-1]


@pytest.mark.parametrize("name", [exhaustive_unless(name in IN_CI, name) for name in FAMILIES])
def test_a_study_an_export_and_prune_give_a_model_its_own_inputs(name, tmp_path):
    model, data = (family := FAMILIES[name]).save(tmp_path)
    task = study_of(tmp_path, data)
    (dense := task.initial_model(0)).eval()
    for inputs, _ in task.data.train.batches(8):
        wanted = family.require_own(inputs, tmp_path)
        torch.testing.assert_close(forward(dense, inputs), model(**wanted).logits)

    facts = StudyFacts(reading=task.data.reading, normalization=task.data.normalization)
    if steps := raw_inputs(facts, task.data.example(), "input"):
        framed = torch.tensor(task.data.train.inputs[np.arange(4)]).permute(0, 2, 3, 1)
        family.require_own(steps(framed), tmp_path)
        assert torch.equal(steps.held(steps(framed)), framed)
    family.require_own(seen_in_prune(model, data), tmp_path)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["mobilevit", "efficientnet"])
@pytest.mark.parametrize("form", ["files", "files of a given size", "arrays"])
def test_photos_that_need_no_framing_get_the_processors_colours(name, form, tmp_path):
    model, data = (family := FAMILIES[name]).save(tmp_path)
    file = tmp_path / "model" / "preprocessor_config.json"
    size = {"shortest_edge": 32} if name == "mobilevit" else SQUARE
    file.write_text(json.dumps(json.loads(file.read_text()) | {"size": size}))
    for each in (photos := sorted(tmp_path.rglob("*.png"))):
        Image.open(each).resize((32, 32)).save(each)
    pixels = np.stack([Image.open(each) for each in photos])
    np.savez(tmp_path / "a.npz", x=pixels, y=np.arange(SAMPLES) % 2)
    data = {"files": data, "arrays": {"path": str(tmp_path / "a.npz")}}.get(form, data | {"image_size": 32})
    family.require_own(seen_in_prune(model, data), tmp_path)

    found = study_of(tmp_path, data).data
    facts = StudyFacts(reading=found.reading, normalization=found.normalization, held=found.held)
    steps = raw_inputs(facts, found.example(), "input")
    write_checked(torch.nn.Identity(), found.probes(), tmp_path / "a.pt2", ".pt2", raw=steps)
    family.require_own(opened(tmp_path / "a.pt2", ".pt2", steps)(torch.tensor(pixels))[0], tmp_path)


@pytest.mark.parametrize("name", [exhaustive_unless(name == "xlnet", name) for name in ("xlnet", "gpt2")])
def test_texts_without_padding_get_the_kind_that_changes_no_output(name, tmp_path):
    model, _ = (family := FAMILIES[name]).save(tmp_path)
    own = transformers.AutoTokenizer.from_pretrained(tmp_path / "model")
    batch = seen_in_prune(model, [own(text) for text in family.rows()["text"]])
    assert not batch["attention_mask"].all()
    for row, logits in enumerate(model(**batch).logits):
        alone = {key: each[row, batch["attention_mask"][row] == 1][None] for key, each in batch.items()}
        torch.testing.assert_close(logits, model(**alone).logits[0], atol=1e-4, rtol=1e-4)


@pytest.mark.exhaustive
def test_a_model_without_a_limit_takes_texts_of_any_length(tmp_path):
    _, data = FAMILIES["xlnet"].save(tmp_path)
    assert study_of(tmp_path, data).data.reading["max_length"] == 512
    assert study_of(tmp_path, data | {"max_length": 2000}).data.reading["max_length"] == 2000


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["llama", "gpt2, on the left"])
def test_a_model_that_is_padded_on_the_left_is_exported_for_any_length(name, tmp_path):
    task = study_of(tmp_path, FAMILIES[name].save(tmp_path)[1])
    (dense := task.initial_model(0)).eval()
    dense.config.use_cache = False
    assert task.data.has_free_length
    assert write_checked(dense, task.data.probes(), tmp_path / "a.pt2", ".pt2", free_length=True) < 1e-4


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda x: x.sqrt(), "more to the colours"),
        (lambda x: x.roll(1, 1), "more to the colours"),
        (lambda x: x.mean(1, keepdim=True), "no image of three channels"),
        (lambda x: torch.nn.functional.avg_pool2d(x, 2), "not those of 8-bit pixels"),
    ],
)
def test_a_processor_that_cannot_be_followed_is_refused(change, reason):
    def processor(image, return_tensors):
        return {"pixel_values": change(torch.tensor(np.array(image)).permute(2, 0, 1)[None] / 255)}

    photo = Image.fromarray(np.random.default_rng(0).integers(256, size=(8, 8, 3), dtype=np.uint8))
    with pytest.raises(InputError, match=f"{reason}.*data `factory`"):
        MeasuredProcessor.of(processor).pixels(photo)
