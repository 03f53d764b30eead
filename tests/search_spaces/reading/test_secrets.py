import pytest

from search_spaces.reading.study_file import published_text, read_study, study_text

SECRET = "made-up-4711"


def study_with(model_args=None, data_args=None):
    model = {"factory": "net.py:build", "args": model_args or {}}
    return read_study({"model": model, "data": {"factory": "data.py:load", "args": data_args or {}}})


@pytest.mark.parametrize(
    "args",
    [
        {"password": SECRET},
        {"DB_PASS": SECRET},
        {"hf_token": SECRET},
        {"apiKey": [SECRET]},
        {"auth": {"user": "me", "word": SECRET}},
        {"source": {"url": f"postgresql://me:{SECRET}@db.invalid/sales"}},
        {"url": f"https://files.invalid/net.pt?sig={SECRET}"},
        {"connection": f"host=db.invalid password={SECRET}"},
        {"headers": {"X-Mine": f"Bearer {SECRET}"}},
    ],
)
def test_a_secret_among_a_factorys_arguments_stays_in_the_studys_own_file(args):
    for study in (study_with(model_args=args), study_with(data_args=args)):
        assert SECRET in study_text(study) and SECRET not in published_text(study)
        assert SECRET not in study.censor(f"ValueError: cannot use {args}")


def test_a_model_keeps_the_arguments_that_build_it_and_the_data_keeps_no_text():
    args = {"width": 8, "act": "gelu", "num_tokens": 5, "pad_token": 0, "tokenizer": "bert", "bypass": "yes"}
    shown = study_with(args | {"pin": 4711}, {"size": 64, "where": SECRET}).as_published()
    assert shown["model"]["args"] == args | {"pin": "***"}
    assert shown["data"]["args"] == {"size": 64, "where": "***"}
