import zipfile

import pytest
import torch
from torch import nn

import torchdnf as dnf
from tests.support.reference import close, seeded


@pytest.mark.parametrize(
    ("build", "shape"),
    [
        (lambda: dnf.FieldCell(channels=2, noise=0.1, rate=nn.Softplus(3)), (1, 2, 5, 6)),
        (lambda: dnf.presets.binp(dtype=torch.float64), (1, 1, 30)),
        (lambda: dnf.presets.velocity_ring(32), (1, 1, 32)),
        (lambda: dnf.FieldMap((4, 3), 5, reset=False, lattice="hexagonal"), (2, 5)),
    ],
)
def test_a_saved_module_comes_back_whole(build, shape, tmp_path):
    module, x = build(), torch.rand(shape)
    dnf.save(module, tmp_path / "new folder" / "saved.pt")
    twin = dnf.load(tmp_path / "new folder" / "saved.pt")
    assert repr(twin) == repr(module)
    assert [p.requires_grad for p in twin.parameters()] == [
        p.requires_grad for p in module.parameters()
    ]
    close(twin(x, generator=seeded(1)), module(x, generator=seeded(1)), 0)


def test_code_is_refused_and_the_old_file_is_kept(tmp_path):
    dnf.save(dnf.DSOM((2, 3), 4), path := tmp_path / "map.pt")
    with pytest.raises(TypeError, match="FieldMap.tuning.*state_dict"):
        dnf.save(dnf.FieldMap((2, 3), 4, tuning=lambda d: -d), path)
    assert type(dnf.load(path)) is dnf.DSOM


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    dnf.save(dnf.DSOM((2, 3), 4), path := tmp_path / "map.pt")

    def full_disk(content, file):
        file.write(b"half")
        raise OSError("no space")

    monkeypatch.setattr(torch, "save", full_disk)
    with pytest.raises(OSError, match="no space"):
        dnf.save(dnf.KohonenMap((2, 3), 4), path)
    assert type(dnf.load(path)) is dnf.DSOM and list(tmp_path.iterdir()) == [path]


HUGE = torch.zeros(1).expand(10**5, 10**5, 1)


def flip_a_bit(path):
    raw = bytearray(path.read_bytes())
    raw[raw.index(dnf.load(path).prototypes.numpy().tobytes())] ^= 1
    path.write_bytes(raw)


def add_zeros(path):
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("archive/data/9", bytes(320 << 20))


def edit(change):
    def spoil(path):
        change((content := torch.load(path))["module"])
        torch.save(content, path)

    return spoil


def nest(records, depth, ways):
    last = records[-1]
    for number in range(len(records), len(records) + depth):
        last["children"] = {str(way): number for way in range(ways)}
        records.append(last := last | {"children": {}})


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:900]), "truncated"),
        (lambda path: path.write_bytes(b""), "truncated"),
        (lambda path: path.write_text("a,b\n1,2\n"), "not a torchdnf file"),
        (lambda path: torch.save(nn.Linear(1, 1), path), "not a torchdnf file"),
        (lambda path: torch.save({"weight": torch.ones(1)}, path), "no format version"),
        (lambda path: torch.save({"torchdnf_format": 99}, path), "upgrade"),
        (flip_a_bit, "damaged.*CRC"),
        (add_zeros, "unpacks to .* limit"),
        (edit(lambda records: records[0]["children"].update(tuning=0)), "contains itself"),
        (edit(lambda records: records[1]["children"].update(back=0)), "contains itself"),
        (edit(lambda records: records[0]["children"].update(tuning=-1)), "impossible"),
        (edit(lambda records: records[0]["settings"].update(_modules=3)), "impossible"),
        (edit(lambda records: records[0]["buffers"].update(alive="yes")), "impossible"),
        (edit(lambda records: records[0]["buffers"].update(prototypes=HUGE)), "claim 40,000"),
        (edit(lambda records: nest(records, 5000, 1)), "too large"),
        (edit(lambda records: nest(records, 60, 2)), "too large"),
    ],
)
def test_a_bad_file_is_named(spoil, message, tmp_path):
    dnf.save(dnf.DSOM((2, 3), 4), path := tmp_path / "map.pt")
    spoil(path)
    with pytest.raises(ValueError, match=f"map.pt .*{message}"):
        dnf.load(path)


@pytest.mark.parametrize("way", ["with no checksums", "zipped anew", "in torch's older format"])
def test_a_sound_file_is_not_called_damaged(way, tmp_path):
    dnf.save(som := dnf.DSOM((2, 3), 4), path := tmp_path / "map.pt")
    content, other = torch.load(path), tmp_path / "other.pt"
    if way == "zipped anew":
        with zipfile.ZipFile(path) as old, zipfile.ZipFile(other, "w", zipfile.ZIP_DEFLATED) as new:
            for name in old.namelist():
                new.writestr(name, old.read(name))
    else:
        torch.serialization.set_crc32_options(False)
        try:
            torch.save(content, other, _use_new_zipfile_serialization="checksums" in way)
        finally:
            torch.serialization.set_crc32_options(True)
    close(dnf.load(other).prototypes, som.prototypes, 0)
