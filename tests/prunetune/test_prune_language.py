"""`prune` with `task="language"`: what it takes, what it gives, and what it refuses."""

import copy
import io
import pickle

import pytest
import torch
from torch import nn
from transformers import (
    AutoConfig,
    AutoModelForCausalLM,
    AutoModelForImageClassification,
    AutoModelForSequenceClassification,
    LlamaForCausalLM,
)

import prunetune
from tests.support import tiny_transformers
from tests.support.language_models import (
    DEPTH,
    HIDDEN,
    WIDTH,
    perplexity,
    random_model,
    text,
    trained_model,
    windows,
)
from trainables.runtime.progress import watched_by

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def pruned(model, method="obs", keep=0.7, data=None, **settings):
    return prunetune.prune(
        model, method, keep, windows(64) if data is None else data, task="language", **settings
    )


def reloaded(model, folder, auto=AutoModelForCausalLM):
    model.save_pretrained(folder)
    loaded, report = auto.from_pretrained(folder, output_loading_info=True)
    assert not any(report.values())
    return loaded


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize(
    ("method", "settings"), [("obs", {"depth": True}), ("obs", {"pattern": "2:4"}), ("hgnp", {})]
)
def test_the_number_type_stays_and_the_users_model_is_untouched(dtype, method, settings, tmp_path):
    model = trained_model(dtype=dtype)
    before, config = copy.deepcopy(model.state_dict()), model.config.to_dict()
    small = pruned(model, method, train={"batch_size": 16}, **settings)
    assert {each.dtype for each in reloaded(small, tmp_path).parameters()} == {dtype}
    assert perplexity(small) < 1.2 * perplexity(model)
    with torch.no_grad():
        for each in small.parameters():
            each.zero_()
    assert (
        all(map(torch.equal, before.values(), model.state_dict().values()))
        and model.config.to_dict() == config
    )


def test_the_folder_has_shards_and_the_generation_settings(tmp_path):
    small = pruned(trained_model())
    small.save_pretrained(tmp_path, max_shard_size="20KB")
    assert len([*tmp_path.glob("model-*.safetensors")]) > 2
    loaded = AutoModelForCausalLM.from_pretrained(tmp_path)
    assert loaded.generation_config.repetition_penalty == 1.25 and loaded.config.intermediate_size < HIDDEN
    assert loaded.lm_head.weight is loaded.model.embed_tokens.weight


def test_no_more_than_one_block_is_widened_and_progress_is_told():
    model, steps, widest = trained_model(dtype=torch.bfloat16), set(), set()

    def note(layer, _):
        if type(layer) is type(model):
            widest.add(sum(each.dtype == torch.float32 for each in layer.parameters()))

    with (
        watched_by(lambda what, done, total: steps.add((what, total))),
        nn.modules.module.register_module_forward_pre_hook(note),
    ):
        pruned(model)
    assert widest == {0} and steps >= {("calibrating", DEPTH), ("refitting", DEPTH), ("judging", DEPTH)}


@torch.no_grad()
def with_an_idle_block(model, blocks, last_layers):
    for name in last_layers:
        for each in blocks[2].get_submodule(name).parameters():
            each.mul_(1e-3)
    return model


def test_a_block_that_adds_nothing_goes_before_any_unit(tmp_path):
    model = random_model()
    small = pruned(
        with_an_idle_block(model, model.model.layers, ["self_attn.o_proj", "mlp.down_proj"]),
        keep=0.77,
        depth=True,
    )
    assert prunetune.summarize(small).blocks == [2] and "Dropped blocks: 2" in str(prunetune.summarize(small))
    assert perplexity(reloaded(small, tmp_path)) == pytest.approx(perplexity(model), rel=0.02)


@pytest.mark.parametrize("kind", ["bert", "distilbert", "vit"])
@pytest.mark.parametrize(("method", "settings"), [("obs", {}), ("spline", {"depth": "only"}), ("edmd", {})])
@torch.no_grad()
def test_encoders_and_vit_keep_to_their_configs_and_can_lose_blocks(kind, method, settings, tmp_path):
    model, is_vit = tiny_transformers.hugging_face(kind, num_hidden_layers=4), kind == "vit"
    data = (
        {"pixel_values": torch.randn(96, 3, 16, 16)}
        if is_vit
        else tiny_transformers.encoded(tiny_transformers.reviews(96)[0])
    )
    small = prunetune.prune(model, method, 0.8, data, uniform=True, size="macs", **settings)
    loaded = reloaded(
        small, tmp_path, AutoModelForImageClassification if is_vit else AutoModelForSequenceClassification
    )
    assert torch.allclose(loaded(**data).logits, small(**data).logits, atol=1e-5)
    assert loaded.config.num_hidden_layers == (4 if method == "obs" else 3)
    assert prunetune.summarize(small).macs[1] <= 0.8 * prunetune.summarize(small).macs[0]


@pytest.mark.parametrize(
    "build", [tiny_transformers.Encoder, tiny_transformers.timm_vit, tiny_transformers.torchvision_vit]
)
@torch.no_grad()
def test_other_transformers_can_lose_blocks(build):
    is_text = build is tiny_transformers.Encoder
    data = (
        tiny_transformers.encoded(tiny_transformers.reviews(96)[0]) if is_text else torch.randn(96, 3, 16, 16)
    )
    small = prunetune.prune(build().eval(), "l1", 0.7, data, depth="only", size="macs")
    assert (
        prunetune.summarize(small).blocks == [1]
        and (small(**data) if is_text else small(data)).isfinite().all()
    )


@pytest.mark.parametrize(("method", "settings"), [("l1", {"scope": "global"}), ("lowrank", {}), ("edmd", {})])
def test_a_result_that_no_config_states_writes_no_folder(method, settings, tmp_path):
    small = pruned(trained_model(), method, uniform=False, **settings)
    for each in (small, copy.deepcopy(small), small.model):
        with pytest.raises(prunetune.InputError, match=r"no config can state.*`uniform: true`.*save_pruned"):
            each.save_pretrained(tmp_path / "folder")
    assert not (tmp_path / "folder").exists()
    prunetune.save_pruned(small, tmp_path / "small.safetensors")
    loaded = prunetune.load_pruned(trained_model(), tmp_path / "small.safetensors")
    assert perplexity(loaded) == pytest.approx(perplexity(small))


def test_the_refusal_leaves_no_trace_of_prunetune_in_a_pickle(tmp_path):
    small = pruned(trained_model(), "l1", uniform=False, scope="global")
    pickled = pickle.dumps(small)
    assert b"trainables" not in pickled
    with pytest.raises(TypeError):
        pickle.load(io.BytesIO(pickled)).save_pretrained(tmp_path)


def test_a_shallower_model_loads_into_the_dense_class_and_is_pruned_again(tmp_path):
    prunetune.save_pruned(
        small := pruned(trained_model("qwen2"), keep=0.8, depth="only"), tmp_path / "file.safetensors"
    )
    loaded = prunetune.load_pruned(trained_model("qwen2"), tmp_path / "file.safetensors")
    assert perplexity(reloaded(loaded, tmp_path / "first")) == pytest.approx(perplexity(small))
    config = reloaded(pruned(loaded, keep=0.8), tmp_path / "second").config
    assert (
        config.num_hidden_layers == len(config.layer_types) == DEPTH - 1 and config.intermediate_size < HIDDEN
    )


def test_a_file_texts_and_tokens_give_the_same_model(tmp_path):
    (tmp_path / "text.txt").write_text(text(80), "utf-8")
    forms = [
        tmp_path / "text.txt",
        text(80),
        [text(80)],
        windows(80).flatten(),
        windows(80).view(-1, 64).numpy(),
    ]
    scores = {perplexity(pruned(trained_model(), "l1", data=each)) for each in forms}
    assert len(scores) == 1


class Wrapper(nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, tokens):
        return self.inner(tokens).logits


class WithAnArgument(LlamaForCausalLM):
    def __init__(self, config, flavour):
        super().__init__(config)


@pytest.mark.parametrize("settings", [{}, {"depth": "only"}])
def test_a_wrapped_or_derived_model_is_stated_too(settings, tmp_path):
    derived = WithAnArgument(random_model().config, "plain")
    for small in (pruned(Wrapper(random_model()), **settings).inner, pruned(derived, **settings)):
        assert perplexity(reloaded(small, tmp_path)) == pytest.approx(perplexity(small))


@pytest.mark.parametrize("method", ["obs", "spline", "hgnp", "spectral"])
def test_an_ignored_block_stays_while_others_go(method):
    settings = {"depth": True, "ignore": ["model.layers.3"], "train": {"batch_size": 32}}
    assert prunetune.summarize(pruned(trained_model(), method, 0.6, **settings)).blocks == [1, 2]


@pytest.mark.parametrize("kind", ["deberta-v2", "mpnet"])
def test_blocks_that_return_tuples_can_go(kind):
    model, data = tiny_transformers.hugging_face(kind, num_hidden_layers=4), tiny_transformers.reviews(48)[0]
    small = prunetune.prune(model, "obs", 0.8, tiny_transformers.encoded(data), depth="only")
    assert small.config.num_hidden_layers == 3


class OwnBlock(nn.Module):
    def __init__(self):
        super().__init__()
        self.mix, self.up, self.down = (
            nn.Linear(WIDTH, WIDTH),
            nn.Linear(WIDTH, HIDDEN),
            nn.Linear(HIDDEN, WIDTH),
        )

    def forward(self, x):
        x = x + self.mix(x).cumsum(dim=1) / 8
        return x + self.down(self.up(x).relu())


class OwnModel(nn.Module):
    def __init__(self):
        super().__init__()
        self.words, self.out = nn.Embedding(40, WIDTH), nn.Linear(WIDTH, 40)
        self.blocks = nn.Sequential(*(OwnBlock() for _ in range(3)))

    def forward(self, tokens):
        return self.out(self.blocks(self.words(tokens)))


def test_the_users_own_language_model_keeps_equal_widths():
    small = pruned(OwnModel(), keep=0.8)
    (width,) = {block.up.out_features for block in small.blocks}
    assert width < HIDDEN and small.out.weight.shape == (40, WIDTH)


@pytest.mark.parametrize(
    "kind", ["mistral", "qwen3", "gemma2", "gpt_neox", "opt", "phi3", "gpt_neo", "falcon"]
)
@pytest.mark.exhaustive
def test_other_families_give_folders_too(kind, tmp_path):
    own = {
        "opt": {"ffn_dim": HIDDEN, "word_embed_proj_dim": WIDTH},
        "gpt_neo": {"attention_types": [[["global"], DEPTH]]},
        "falcon": {},
    }
    model = random_model(kind, pad_token_id=0, **own.get(kind, {"head_dim": 4}))
    small = pruned(model, keep=0.8)
    assert perplexity(reloaded(small, tmp_path)) == pytest.approx(perplexity(small))


def encoder():
    sizes = {"hidden_size": 16, "num_attention_heads": 2, "num_hidden_layers": 2, "intermediate_size": 16}
    return AutoModelForCausalLM.from_config(
        AutoConfig.for_model("bert", vocab_size=40, initializer_range=0.3, **sizes)
    )


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (random_model, {"data": [text(40)]}, r"has no tokenizer.*tensor of token numbers"),
        (trained_model, {"data": ["w1 w2 w3"]}, r"3 tokens, and one window takes 64\. Give more text"),
        (trained_model, {"data": []}, r"0 tokens"),
        (lambda: random_model("mixtral", num_local_experts=4), {}, r"mixture of 4 experts.*dense model"),
        (random_model, {"data": windows(8) + 30}, r"tokens run from .* the model has 40 tokens"),
        (random_model, {"data": windows(8, length=80)}, r"80 tokens, and the model takes 2 to 64"),
        (random_model, {"data": windows(8).float()}, r"texts alone, or whole numbers alone"),
        (trained_model, {"data": [text(4), None]}, r"its entry 1 is None"),
        (random_model, {"pattern": "2:4", "depth": True}, r"a mask drops no blocks"),
        (encoder, {}, r"see the tokens that follow"),
        (lambda: random_model().model, {}, r"AutoModelForCausalLM"),
        (random_model, {"factorize": True}, r"factorize: no config can state factors.*`uniform: false`"),
        (random_model, {"depth": 2}, r"true, false or only"),
        (random_model, {"pattern": "4:2"}, r'write "N:M"'),
        (random_model, {"pattern": "2:7"}, r"no layer has a multiple of 7 inputs"),
        (random_model, {"pattern": "3:4"}, r"the pattern 3:4 keeps 0\.76.* more than 0\.7"),
        (random_model, {"pattern": "2:4", "kind": "structured"}, r"only a mask has a pattern"),
        (random_model, {"device": "tape"}, r"device: 'tape' cannot be used"),
        (random_model, {"keep": 0.01}, r"embeddings alone"),
        (
            lambda: random_model("gpt2", scale_attn_by_inverse_layer_idx=True),
            {"depth": True},
            r"each block's number",
        ),
        (
            lambda: random_model("qwen2", use_sliding_window=True, max_window_layers=2),
            {"depth": True},
            r"several kinds",
        ),
    ],
)
def test_what_cannot_work_is_refused_with_its_cause(model, arguments, message):
    with pytest.raises(prunetune.InputError, match=message):
        pruned(model(), **arguments)


def test_a_language_model_under_another_task_is_pointed_to_its_own():
    with pytest.raises(prunetune.InputError, match="task: language"):
        prunetune.prune(random_model(), "obs", 0.7, windows(8))


def test_a_model_without_blocks_has_no_depth_to_lose():
    model, data = nn.Sequential(nn.Linear(4, 8), nn.ReLU(), nn.Linear(8, 2)), torch.randn(32, 4)
    for settings in ({"depth": True}, {"uniform": True}):
        with pytest.raises(prunetune.InputError, match="no list of like blocks"):
            prunetune.prune(model, "l1", 0.7, data, **settings)
