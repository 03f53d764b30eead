"""Transformers of two small layers, built from configs, and made-up reviews for them to read."""

import functools
import json

import numpy as np
import torch
from torch import nn

from search_spaces.folders import cache_folder

GOOD, BAD = ["fine", "great", "lovely", "warm"], ["dull", "awful", "flat", "cold"]
FILLERS = ["the", "film", "plot", "is", "a", "and", "very", "cast", "was", '"', ",", "café"]
VOCABULARY = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *GOOD, *BAD, *FILLERS]
LABELS = ["POOR", "GOOD"]  # Not in the order of the alphabet.
WIDTH, HEADS, HIDDEN, LAYERS, POSITIONS = 24, 4, 64, 2, 34

_SIZES = {"hidden_size": WIDTH, "num_attention_heads": HEADS, "num_hidden_layers": LAYERS}
TEXT_KINDS, IMAGE_KINDS = ["bert", "roberta", "distilbert", "xlm-roberta", "electra"], ["vit", "deit"]


def hugging_face(kind, **changes):
    import transformers

    sizes = _SIZES | {"hidden_dim" if kind == "distilbert" else "intermediate_size": HIDDEN}
    if kind in IMAGE_KINDS:
        build, sizes = (
            transformers.AutoModelForImageClassification,
            sizes | {"image_size": 16, "patch_size": 4},
        )
    else:
        build = transformers.AutoModelForSequenceClassification
        sizes |= {"vocab_size": len(VOCABULARY), "max_position_embeddings": POSITIONS, "pad_token_id": 0}
    torch.manual_seed(0)
    config = transformers.AutoConfig.for_model(
        kind, initializer_range=0.1, architectures=[], **sizes | changes
    )
    return build.from_config(config).eval()


def timm_vit(name="vit_tiny_patch16_224"):
    import timm

    sizes = {"img_size": 16, "patch_size": 4, "embed_dim": WIDTH, "depth": LAYERS, "num_heads": HEADS}
    return timm.create_model(name, num_classes=2, **sizes)


def torchvision_vit():
    from torchvision.models import VisionTransformer

    model = VisionTransformer(16, 4, LAYERS, HEADS, WIDTH, HIDDEN, num_classes=2)
    nn.init.normal_(model.heads.head.weight)
    return model


class Encoder(nn.Module):
    """PyTorch's own layers, with a padding mask."""

    def __init__(self, batch_first=True):
        super().__init__()
        self.batch_first, self.words = batch_first, nn.Embedding(len(VOCABULARY), WIDTH)
        layer = nn.TransformerEncoderLayer(WIDTH, HEADS, HIDDEN, dropout=0, batch_first=batch_first)
        self.encoder = nn.TransformerEncoder(layer, LAYERS, enable_nested_tensor=batch_first)
        self.out = nn.Linear(WIDTH, 2)

    def forward(self, input_ids, attention_mask):
        x = self.words(input_ids)
        x = self.encoder(
            x if self.batch_first else x.transpose(0, 1), src_key_padding_mask=attention_mask == 0
        )
        return self.out(x[:, 0] if self.batch_first else x[0])


def tokenizer():
    from transformers import BertTokenizer

    return BertTokenizer({word: number for number, word in enumerate(VOCABULARY)}, strip_accents=False)


def reviews(count, seed=0):
    """Texts of 4 to 19 words, of which two give the label away."""
    generator = np.random.default_rng(seed)
    labels, texts = generator.integers(2, size=count).tolist(), []
    for label in labels:
        words = [
            *generator.choice(FILLERS, generator.integers(2, 18)),
            *generator.choice([BAD, GOOD][label], 2),
        ]
        texts.append(" ".join(generator.permutation(words)))
    return texts, labels


def encoded(texts):
    return dict(tokenizer()(texts, padding=True, return_tensors="pt", return_token_type_ids=False))


def token_data():
    own, (texts, labels) = tokenizer(), reviews(200)
    rows = [
        dict(own(text, return_token_type_ids=False)) | {"label": label}
        for text, label in zip(texts, labels, strict=True)
    ]
    return {"train": rows}


def image_data():
    return torch.utils.data.TensorDataset(torch.randn(200, 3, 16, 16), torch.arange(200) % 2)


def write_tsv(path, count, seed=0):
    """With stray quotes, and no quoting."""
    lines = (f"{text}\t{label}\n" for text, label in zip(*reviews(count, seed), strict=True))
    path.write_text("sentence\tlabel\n" + "".join(lines), "utf-8")
    return path


def write_json_lines(path, rows):
    path.write_text("".join(json.dumps(row) + "\n" for row in rows), "utf-8")
    return path


@functools.cache
def saved_classifier(kind="distilbert"):
    """A folder with a model that has learnt the reviews."""
    model, (texts, labels) = hugging_face(kind, id2label=dict(enumerate(LABELS))), reviews(256, seed=9)
    inputs, optimizer = encoded(texts), torch.optim.Adam(model.parameters(), 0.003)
    with torch.enable_grad():
        for rows in torch.arange(256).repeat(8).split(32):
            model(
                **{name: each[rows] for name, each in inputs.items()}, labels=torch.tensor(labels)[rows]
            ).loss.backward()
            optimizer.step()
            optimizer.zero_grad()
    return save(model, cache_folder() / f"tiny-{kind}")


def save(model, folder):
    model.save_pretrained(folder)
    tokenizer().save_pretrained(folder)
    return folder


def text_study(folder, kind="distilbert", **changes):
    data = {"path": write_tsv(folder / "train.tsv", 300), "test": write_tsv(folder / "dev.tsv", 80, seed=1)}
    return {
        "model": f"hf/{saved_classifier(kind)}",
        "data": {key: str(path) for key, path in data.items()} | {"text": "sentence", "target": "label"},
        "train": {"lr": 0.001},
        "method_epochs": 2,
        "finetune": 0,
        "size": "macs",
        "seeds": [0],
    } | changes
