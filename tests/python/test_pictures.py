"""Images, arrays and video as people have them, against Pillow, NumPy and ffmpeg itself."""

import io
import json
import resource
import shutil
import struct
import subprocess
import zipfile

import numpy as np
import pytest
from cameras import Camera, http
from conftest import PROGRAMS, need
from PIL import Image, ImageOps

RANDOM = np.random.default_rng(0)
# Smooth, since decoders differ in how they enlarge JPEG's chroma. Its sides fill no byte or tile.
Y, X = np.mgrid[:21, :35]
PICTURE = Image.fromarray(np.uint8(np.dstack([40 + 4 * X, 30 + 5 * Y, 220 - 2 * X - 3 * Y])))


def command(work, source, shape="3, -1, -1"):
    model = f'input = [{shape}]\nlayers = [{{ type = "identity" }}]'
    (work.folder / "same.toml").write_text(model)
    return f"partime run --workers 1 --outputs out.npy --model same.toml --json --input {source}"


def read(work, source, shape="3, -1, -1", **env):
    """What reaches a network from the source, and the log."""
    log = work.run(command(work, source, shape), **env)
    return np.load(work.folder / "out.npy"), log


def refusal(work, source, shape="3, -1, -1", **env):
    run = work.start(command(work, source, shape), **env)
    assert run.wait(60) == 1, run.log.read_text()
    return run.log.read_text()


def saved(image, form, **options):
    file = io.BytesIO()
    image.save(file, form, **options)
    return file.getvalue()


def ffmpeg(arguments, data=b"", folder=None):
    need("ffmpeg")
    words = ["ffmpeg", "-v", "quiet", "-y", *arguments.split()]
    return subprocess.run(words, input=data, cwd=folder, capture_output=True, check=True).stdout


def tiff(pixels, order="<", planar=False, tiled=False, palette=None):
    """Forms that Pillow reads but does not write."""
    height, width, bands = pixels.shape
    pixels = pixels.astype(pixels.dtype.newbyteorder(order))
    planes = np.split(pixels, bands, 2) if planar else [pixels]
    if tiled:
        padded = [np.pad(p, [(0, -height % 16), (0, -width % 16), (0, 0)]) for p in planes]
        corners = [(y, x) for y in range(0, height, 16) for x in range(0, width, 16)]
        planes = [p[y : y + 16, x : x + 16] for p in padded for y, x in corners]
    chunks = [plane.tobytes() for plane in planes]
    offsets, counts = (324, 325) if tiled else (273, 279)
    tags = {256: [width], 257: [height], 258: [8 * pixels.itemsize] * bands, 259: [1]}
    tags |= {262: [3 if palette else 2 if bands > 2 else 1], 277: [bands], 284: [1 + planar]}
    tags |= {322: [16], 323: [16]} if tiled else {278: [height]}
    tags |= {320: palette} if palette else {}
    tags |= {offsets: [8 + k * len(chunks[0]) for k in range(len(chunks))]}
    tags |= {counts: [len(chunk) for chunk in chunks]}
    body, entries = b"".join(chunks), b""
    for tag, values in sorted(tags.items()):
        data = struct.pack(f"{order}{len(values)}H", *values)
        if len(data) > 4:
            body, data = body + data, struct.pack(f"{order}I", 8 + len(body))
        entries += struct.pack(f"{order}HHI4s", tag, 3, len(values), data)
    start = (b"II" if order == "<" else b"MM") + struct.pack(f"{order}HI", 42, 8 + len(body))
    return start + body + struct.pack(f"{order}H", len(tags)) + entries + bytes(4)


def assert_as_in_pillow(work, files, **env):
    """`files` maps a description to the bytes and the tolerance, in steps of 1/255."""
    (work.folder / "set").mkdir()
    for index, (data, _) in enumerate(files.values()):
        (work.folder / f"set/{index}").write_bytes(data)
    found, log = read(work, "set", **env)
    for (name, (data, steps)), picture in zip(files.items(), found, strict=True):
        wanted = np.array(ImageOps.exif_transpose(Image.open(io.BytesIO(data))).convert("RGB"))
        picture = 255 * picture.transpose(1, 2, 0)
        np.testing.assert_allclose(picture, wanted, atol=steps + 0.01, err_msg=name)
    return log


def test_common_images_look_as_in_pillow_without_ffmpeg(work):
    files = {}
    for mode in ["1", "L", "LA", "P", "PA", "RGB", "RGBA", "RGBX", "CMYK"]:
        for packing in ["raw", "packbits", "tiff_lzw", "tiff_adobe_deflate"]:
            data = saved(PICTURE.convert(mode), "TIFF", compression=packing, strip_size=500)
            files[f"{mode} {packing}"] = data, int(mode == "CMYK")
    for mode in ["L", "RGB", "YCbCr", "CMYK"]:
        data = saved(PICTURE.convert(mode), "TIFF", compression="jpeg", strip_size=900)
        files[f"{mode} jpeg"] = data, 3
    for name, mode, options in [
        ("fax", "1", {"compression": "group4"}),
        ("white fax", "1", {"compression": "group4", "tiffinfo": {262: 0}}),
        ("white is zero", "L", {"tiffinfo": {262: 0}}),
        ("predictor", "RGBX", {"compression": "tiff_lzw", "tiffinfo": {317: 2}}),
        ("upside down", "P", {"tiffinfo": {274: 3}}),
        ("big", "P", {"big_tiff": True}),
        ("pages", "RGB", {"save_all": True, "append_images": [PICTURE.rotate(90)]}),
    ]:
        files[name] = saved(PICTURE.convert(mode), "TIFF", **options), 0
    files["YCbCr"] = saved(PICTURE.convert("YCbCr"), "TIFF", compression="tiff_lzw"), 2
    pixels, palette = np.array(PICTURE), list(257 * RANDOM.integers(0, 256, 768))
    files["planes"] = tiff(pixels, planar=True), 0
    files["tiles"] = tiff(pixels, ">", tiled=True), 0
    files["tiled planes"] = tiff(pixels, planar=True, tiled=True), 0
    files["tiled palette"] = tiff(pixels[..., :1], ">", tiled=True, palette=palette), 0
    files["GIF"] = saved(PICTURE, "GIF"), 0
    files["transparent GIF"] = saved(PICTURE.quantize(9), "GIF", transparency=2, interlace=1), 0
    for sampling in range(3):
        data = saved(PICTURE, "JPEG", subsampling=sampling, restart_marker_rows=1)
        bare = data[:2] + data[20 : data.index(b"\xff\xc4")] + data[data.index(b"\xff\xdd") :]
        files[f"webcam {sampling}"] = bare + bytes(99), 4
    files["padded"] = saved(PICTURE, "JPEG")[:-2] + bytes(99), 4
    files["own tables"] = saved(PICTURE, "JPEG", optimize=True), 4
    files["progressive"] = saved(PICTURE, "JPEG", progressive=True), 4
    log = assert_as_in_pillow(work, files, PATH=str(PROGRAMS))
    assert log.count("only its first is read") == log.count("end marker") == 1


def test_what_the_decoders_refuse_goes_to_ffmpeg(work):
    files = {
        "fax": (saved(PICTURE.convert("1"), "TIFF", compression="group3", tiffinfo={274: 3}), 0),
        "reversed": (
            saved(PICTURE.convert("1"), "TIFF", compression="group4", tiffinfo={266: 2}),
            0,
        ),
        "JPEG 2000": (saved(PICTURE, "JPEG2000"), 0),
    }
    need("ffmpeg")
    assert_as_in_pillow(work, files)
    assert "ffmpeg may read it" in refusal(work, "set", PATH=str(PROGRAMS))
    for data in [files["JPEG 2000"][0], saved(PICTURE.convert("P"), "TIFF"), saved(PICTURE, "GIF")]:
        (work.folder / "cut.tif").write_bytes(data[: len(data) * 9 // 10])
        assert "cannot be read as an image" in refusal(work, "cut.tif")


def test_deep_tiffs_keep_their_values(work):
    whole = RANDOM.integers(0, 65536, (21, 35))
    real = RANDOM.normal(20, 30, (21, 35)).astype("f4")
    files = [
        (saved(Image.fromarray(real), "TIFF"), real),
        (saved(Image.fromarray(real), "TIFF", compression="tiff_lzw", tiffinfo={317: 3}), real),
        (saved(Image.fromarray(np.int32(whole - 999)), "TIFF"), whole - 999),
        (tiff(np.uint16(whole[..., None]), ">"), whole / 65535),
        (tiff(np.uint16(np.dstack([whole] * 3)), planar=True), whole / 65535),
    ]
    (work.folder / "set").mkdir()
    for index, (data, _) in enumerate(files):
        (work.folder / f"set/{index}.tif").write_bytes(data)
    found, log = read(work, "set", "1, -1, -1")
    np.testing.assert_allclose(found[:, 0], [wanted for _, wanted in files], rtol=1e-6)
    assert "2.tif: holds signed or 32-bit whole numbers, which are not scaled" in log


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_an_archive_gives_the_array_that_is_named(work, save):
    x = np.asfortranarray(RANDOM.integers(0, 256, (4, 5, 7, 3), dtype="u1"))
    save(work.folder / "a.npz", x=x, y=x[::-1])
    found, log = read(work, "a.npz:x --targets a.npz:y --loss mse --inference-only")
    np.testing.assert_array_equal(found, x.transpose(0, 3, 1, 2))
    loss = np.mean((x - np.float64(x[::-1])) ** 2)
    assert json.loads(log.splitlines()[-1])["loss"] == pytest.approx(loss, 1e-5)
    assert "holds the arrays x, y; name one, as in a.npz:x" in refusal(work, "a.npz")
    assert 'has no array "z"' in refusal(work, "a.npz:z")


def test_an_archive_that_expands_too_far_is_refused_unread(work):
    def capped():
        resource.setrlimit(resource.RLIMIT_DATA, (400 << 20, 400 << 20))

    for side, shape, words in [
        (1 << 15, "1, -1, -1", "past the limit of 268435456 values"),
        (1 << 14, "1, -1, -1", "too large for the free memory"),
        (1 << 11, "1, 4, 4", "the model takes samples of shape [1, 4, 4]"),
    ]:
        header = {"descr": "<f8", "fortran_order": False, "shape": (1, side, side)}
        archive = zipfile.ZipFile(work.folder / "a.npz", "w", zipfile.ZIP_DEFLATED)
        with archive, archive.open("x.npy", "w") as file:
            np.lib.format.write_array_header_1_0(file, header)
            file.write(bytes(1 << 20))
        flags = command(work, "a.npz", shape).split()
        run = subprocess.run(flags, cwd=work.folder, preexec_fn=capped, capture_output=True)
        assert run.returncode == 1 and words in run.stderr.decode(), run.stderr


def test_a_channels_last_onnx_model_of_any_size_gets_its_pictures_so(work):
    onnx = pytest.importorskip("onnx")
    make, real = onnx.helper, onnx.TensorProto.FLOAT
    ends = [[make.make_tensor_value_info(name, real, ["n", "h", "w", 3])] for name in "xy"]
    graph = make.make_graph([make.make_node("Relu", ["x"], ["y"])], "g", *ends)
    onnx.save(
        make.make_model(graph, opset_imports=[make.make_opsetid("", 13)]), work.folder / "m.onnx"
    )
    PICTURE.save(work.folder / "a.png")
    address = work.serve("--model m.onnx --workers 1 --size 35x21")[0]
    for start in ["run --model m.onnx --workers 1", f"submit --to {address}"]:
        work.run(f"partime {start} --input a.png --outputs shown/")
        np.testing.assert_array_equal(Image.open(work.folder / "shown/000000.png"), PICTURE)
        shutil.rmtree(work.folder / "shown")


@pytest.mark.parametrize("form, bits", [("gray16le", 16), ("gray10le", 10), ("gbrp12le", 12)])
def test_deep_video_keeps_its_depth(work, form, bits):
    codes = RANDOM.integers(0, 1 << bits, (2, 1 if "gray" in form else 3, 8, 16)).astype("<u2")
    ffmpeg(
        f"-f rawvideo -pix_fmt {form} -s 16x8 -i - -c:v ffv1 v.mkv", codes.tobytes(), work.folder
    )
    wanted = np.roll(codes, 1, 1) / ((1 << bits) - 1)
    for shape in ["-1, -1", "8, 16"]:
        found, _ = read(work, "v.mkv", f"{codes.shape[1]}, {shape}")
        np.testing.assert_allclose(found, wanted, atol=2e-5)


def test_video_loses_its_alpha_and_its_palette(work):
    for mode in ["RGBA", "LA", "P", "1"]:
        image = PICTURE.convert(mode)
        ffmpeg("-f png_pipe -i - -c copy v.mov", saved(image, "PNG"), work.folder)
        found = 255 * read(work, "v.mov")[0][0].transpose(1, 2, 0)
        np.testing.assert_allclose(found, image.convert("RGB"), atol=0.01, err_msg=mode)


def recording(size="64x48", form="mpegts"):
    source = f"-f lavfi -i testsrc2=s={size}:r=10:d=2"
    return ffmpeg(f"{source} -c:v libx264 -g 5 -pix_fmt yuv420p -threads 1 -f {form} -")


def test_video_that_ffmpeg_decodes_to_its_end_is_read_with_a_warning(work):
    whole, raw = recording(), recording(form="h264")
    late = whole[: 3 * 188] + whole[len(whole) // 188 // 6 * 188 :]
    for name, data, words in [
        ("late.ts", late, "between key frames"),
        ("late.h264", raw[len(raw) // 6 :], "between key frames"),
        ("joined.ts", whole + late, "is joined"),
        ("grown.ts", whole + recording("96x64"), "change from 64x48 to 96x64"),
    ]:
        (work.folder / name).write_bytes(data)
        frames = ffmpeg(f"-i {name} -vsync 0 -pix_fmt rgb24 -f rawvideo -", folder=work.folder)
        wanted = np.frombuffer(frames, "u1").reshape(-1, 48, 64, 3).transpose(0, 3, 1, 2)
        found, log = read(work, name)
        assert words in log and found.shape == wanted.shape, log
        # What stands in for a damaged frame depends on the decoder's threads.
        np.testing.assert_allclose(255 * found[-10:], wanted[-10:], atol=0.01)
    server = Camera(http(late, f"Content-Length: {len(late)}"))
    found, log = read(work, f"http://127.0.0.1:{server.port}/")
    assert "between key frames" in log and len(found) == 15


def test_video_that_is_cut_short_is_an_error(work):
    (work.folder / "a.ts").write_bytes(recording())
    for name, flags in [
        ("b.mp4", "-movflags faststart"),
        ("b.mkv", ""),
        ("b.flv", ""),
        ("b.h264", ""),
    ]:
        ffmpeg(f"-i a.ts -c copy {flags} {name}", folder=work.folder)
        data = (work.folder / name).read_bytes()
        (work.folder / name).write_bytes(data[: len(data) * 4 // 5])
        assert "is truncated" in refusal(work, name)


def test_images_one_after_the_other_are_video(work):
    need("ffmpeg")
    animation = saved(PICTURE, "GIF", save_all=True, append_images=[PICTURE.rotate(180)])
    for data in [2 * saved(PICTURE, "JPEG"), 2 * saved(PICTURE, "PPM"), animation]:
        (work.folder / "frames").write_bytes(data)
        assert len(read(work, "frames")[0]) == 2
