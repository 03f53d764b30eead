"""Image files as people save them: deep, transparent, of many sizes and in numbered folders."""

import re
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageOps

from search_spaces.errors import InputError
from search_spaces.sections.data import DataSpec
from tests.support.image_files import write_png, write_tiff
from tests.support.paper_data import picture, save, write_classes
from tests.support.stored_study import stored_study
from trainables.data.sources.loading import load_data

SIDE, COUNT = 12, 24
RANDOM = np.random.default_rng(0)
SHADES = RANDOM.random((COUNT, SIDE, SIDE, 3)) * np.linspace(0.5, 1, COUNT)[:, None, None, None]
GREYS = SHADES[..., :1]
INKED = RANDOM.random((COUNT, SIDE, SIDE)) < 0.3


def write_folder(root, write, suffix="png"):
    """Call `write(file, number)` for each image. The training images are the test images too."""
    for split in ("train", "test"):
        for number in range(COUNT):
            file = root / split / "ab"[2 * number // COUNT] / f"{number:02}.{suffix}"
            file.parent.mkdir(parents=True, exist_ok=True)
            write(file, number)
    return {"path": str(root), "allow_overlap": True}


def read(keys):
    """The test images with their channels last, and the data set."""
    data = load_data(DataSpec(**keys))
    return data.test.inputs[np.arange(len(data.test))].transpose(0, 2, 3, 1).astype(int), data


def by_pillow(file, values):
    Image.fromarray(values.squeeze()).save(file)


def assert_one_linear_scale(pixels, shades, counted=...):
    """All images lie on one rising line, to the nearest level, and it spans half of the levels or more."""
    pixels, shades = pixels[counted], np.broadcast_to(shades, pixels.shape)[counted]
    slope, offset = np.polyfit(shades.ravel(), pixels.ravel(), 1)
    assert slope > 127 and np.abs(slope * shades + offset - pixels).max() < 1


@pytest.mark.parametrize(
    ("write", "suffix", "dtype", "low", "high", "shades"),
    [
        (by_pillow, "png", "u2", 0, 1023, GREYS),
        (by_pillow, "png", "u2", 30_000, 31_000, GREYS),
        (by_pillow, "pgm", "i4", 0, 65_535, GREYS),
        (by_pillow, "tif", "i4", -(10**9), 10**9, GREYS),
        (by_pillow, "tif", "f4", 1e-9, 3e-9, GREYS),
        (write_png, "png", "u2", 0, 4095, SHADES),
        (write_tiff, "tif", "i1", -128, 127, GREYS),
        (write_tiff, "tif", "u4", 0, 4e9, GREYS),
        (write_tiff, "tif", "f8", -3, 3, GREYS),
        (partial(write_tiff, order=">", compressed=True), "tif", "i2", -1024, 3071, GREYS),
        (partial(write_tiff, order=">", compressed=True), "tif", "f8", 270, 310, GREYS),
        (partial(write_tiff, order=">"), "tif", "u2", 0, 4095, SHADES),
        (partial(write_tiff, compressed=True), "tif", "u2", 0, 4095, SHADES),
        (partial(write_tiff, planes=True), "tif", "u2", 0, 4095, SHADES),
        (partial(write_tiff, planes=True, compressed=True), "tif", "u2", 0, 65_535, SHADES),
    ],
)
def test_deep_images_keep_their_levels_on_one_scale(tmp_path, write, suffix, dtype, low, high, shades):
    values = (low + shades * (high - low)).astype(dtype)
    pixels, _ = read(write_folder(tmp_path, lambda file, number: write(file, values[number]), suffix))
    assert_one_linear_scale(pixels, (values.astype(float) - low) / (high - low))


@settings(max_examples=15)
@given(st.floats(-1e3, 1e3), st.floats(1, 1e4), st.sampled_from([np.nan, np.inf, -3e38, 1e7]))
def test_a_few_stray_values_do_not_flatten_the_others(tmp_path_factory, low, width, stray):
    values = (low + GREYS * width).astype(np.float32)
    values[::3, 4, 5] = values[1, :3] = stray
    keys = write_folder(tmp_path_factory.mktemp("strays"), lambda file, n: by_pillow(file, values[n]), "tif")
    pixels, _ = read(keys)
    is_sound = np.abs(values[..., 0]) < 1e6
    assert_one_linear_scale(pixels, GREYS, is_sound)
    assert {*pixels[~is_sound].ravel()} == {255 if stray > 0 else 0}


@pytest.mark.parametrize("bits", [10, 12, 16])
def test_deep_files_beside_8_bit_ones_are_as_bright(tmp_path, bits):
    levels = (GREYS * 256).astype(np.uint8)
    deep = levels.astype(np.uint16) << bits - 8
    pixels, _ = read(write_folder(tmp_path, lambda file, n: by_pillow(file, (levels if n % 2 else deep)[n])))
    assert (pixels == levels).all()


def test_training_images_alone_set_the_scale_and_a_new_scale_decodes_all_again(tmp_path):
    values = (GREYS * 4095).astype(np.uint16)
    keys = write_folder(tmp_path, lambda file, number: by_pillow(file, values[number]))
    by_pillow(tmp_path / "test/a/00.png", values[0] * 16)
    pixels, data = read(keys)
    assert data.reading["scale"] == {"low": 0, "high": 4096} and (pixels[1:] == values[1:] >> 4).all()
    assert re.search(r"clipped in 1 image, such as \S+test/a/00.png", " ".join(data.notes))

    by_pillow(tmp_path / "train/b/23.png", values[23] * 16)
    assert (read(keys)[0][1:] == values[1:] >> 8).all()


@pytest.mark.parametrize(
    ("write", "dtype", "words"),
    [
        (write_tiff, "f4", "numbers of a kind that Pillow lacks"),
        (partial(write_tiff, planes=True, compressed=True), "u2", "would lose most of its levels"),
    ],
)
def test_deep_colours_that_cannot_be_read_are_refused(tmp_path, write, dtype, words):
    keys = write_folder(tmp_path, lambda file, n: write(file, (SHADES[n] * 4095).astype(dtype)), "tif")
    with pytest.raises(InputError, match=rf"00\.tif .*{words}"):
        read(keys)


def draw(kind, inks, file, number):
    """Save a drawing in one grey ink. But for tRNS, its transparent pixels hold that same grey."""
    inked, ink = INKED[number], inks[number % len(inks)]
    with_alpha = np.dstack([np.full_like(inked, ink, np.uint8), inked * np.uint8(255)])
    if kind == "16 bits":
        write_png(file, with_alpha * np.uint16(257))
    elif kind == "palette":
        image = Image.fromarray(inked.astype(np.uint8))
        image.putpalette([ink] * 6)
        image.save(file, transparency=0)
    elif kind == "tRNS":
        image = Image.fromarray(np.where(inked, ink, ink ^ 1).astype(np.uint8))
        image.convert("RGB").save(file, transparency=(ink ^ 1,) * 3)
    else:
        Image.fromarray(with_alpha).convert(kind).save(file)


@pytest.mark.parametrize("inks", [(0,), (255,), (0, 255), (0, 128, 255)])
@pytest.mark.parametrize("kind", ["RGBA", "LA", "palette", "tRNS", "16 bits"])
def test_a_drawing_shows_on_its_background(tmp_path, kind, inks):
    pixels, _ = read(write_folder(tmp_path, partial(draw, kind, inks)))
    (background,) = np.unique(pixels[~INKED], axis=0)
    assert np.abs(pixels[INKED] - background).max(axis=1).min() > 100


@pytest.mark.parametrize("beneath", [0, 255])
def test_a_cut_out_that_shows_without_its_alpha_keeps_those_pixels(tmp_path, beneath):
    colours = np.where(INKED[..., None], 80 + SHADES * 100, beneath).astype(np.uint8)
    keys = write_folder(
        tmp_path, lambda file, n: save(file, np.dstack([colours[n], INKED[n] * np.uint8(255)]))
    )
    assert (read(keys)[0] == colours).all()


def turned(file, values):
    (exif := Image.Exif())[0x0112] = 6  # It is to be shown turned clockwise.
    Image.fromarray(np.rot90(values.squeeze())).save(file, exif=exif)


def as_cmyk(file, colours):
    inks = np.dstack([255 - colours, np.zeros_like(colours[..., 0])])
    Image.frombytes("CMYK", (SIDE, SIDE), inks.tobytes()).save(file, quality=100, subsampling=0)


@pytest.mark.parametrize(
    ("write", "suffix", "values", "wanted"),
    [
        (as_cmyk, "jpg", (SHADES * 256).astype(np.uint8), SHADES * 256),
        (by_pillow, "png", INKED, INKED[..., None] * 255),
        (turned, "tif", (SHADES * 256).astype(np.uint8), SHADES * 256),
        (turned, "tif", GREYS.astype(np.float32), GREYS * 256),
        (turned, "png", (GREYS * 4096).astype(np.uint16), GREYS * 256),
    ],
)
def test_cmyk_one_bit_and_turned_files(tmp_path, write, suffix, values, wanted):
    pixels, _ = read(write_folder(tmp_path, lambda file, number: write(file, values[number]), suffix))
    assert np.abs(pixels - wanted).max() < 3


@pytest.mark.parametrize(("odd", "usual", "wanted"), [(5, 20, 20), (300, 20, 20), (5, 230, 224)])
def test_the_default_size_is_that_of_most_photos(tmp_path, odd, usual, wanted):
    write_classes(tmp_path, 10, side=usual)
    save(tmp_path / "cat" / "0.png", picture(0, 0, odd, odd))
    assert load_data(DataSpec(path=str(tmp_path))).input_shape == (3, wanted, wanted)


@pytest.mark.parametrize("names", [("1", "2", "10"), ("-2", "-1", "0.5"), ("10", "2", "other")])
def test_classes_are_in_the_order_of_their_numbers_if_all_are_numbers(tmp_path, names):
    write_classes(tmp_path, 10, names=names)
    data = load_data(DataSpec(path=str(tmp_path)))
    inputs, labels = next(data.train.batches())
    assert data.class_names == names and (inputs.mean(dim=(2, 3)).argmax(dim=1) == labels).all()


def test_files_that_are_left_out_are_counted(tmp_path):
    write_classes(tmp_path, 10)
    for name in ("cat/scan.dcm", "cat/notes.txt", "unsorted.png"):
        (tmp_path / name).touch()
    assert "Left out 2 files" in " ".join(load_data(DataSpec(path=str(tmp_path))).notes)


def followed(instructions, file):
    """The pixels that the instructions' own Python gives, with each condition that they state in words."""
    names = {"Image": Image, "ImageOps": ImageOps, "numpy": np, "file": file}
    for step in instructions:
        modes = re.search(r"its mode starts with (.+?)\)", step)
        if not modes or names["image"].mode.startswith(tuple(modes[1].split(" or "))):
            exec("\n".join(re.findall("`(.+?)`", step)), names)
    return names["pixels"]


def test_an_exports_instructions_give_the_studys_pixels(tmp_path):
    def write(file, number):
        if number % 3:
            draw(("palette", "RGBA")[number % 3 - 1], (0, 255), file, number)
        else:
            values = np.where(INKED[number], np.nan, GREYS[number, ..., 0] * 900 - 200)
            turned(file.with_suffix(".tif"), values.astype(np.float32))

    keys = write_folder(tmp_path / "photos", write)
    results = stored_study(tmp_path / "study", data=keys, train={"epochs": 1})
    files, (pixels, _) = sorted(tmp_path.glob("photos/test/*/*")), read(keys)
    for name in ("raw.pt2", "plain.safetensors"):
        instructions = results.export(tmp_path / name, 0).description["instructions"]
        assert np.array_equal([followed(instructions, file) for file in files], pixels)
