import json

import numpy as np
import pytest
import torch
from scipy import ndimage

import torchdnf as dnf
from tests.support.cosivina import element
from tests.support.outside import recorded
from tests.support.reference import F64

Y, X = np.mgrid[1:8, 1:11]
SHEET = 2 * np.exp(-((Y - 2) ** 2) / 2 - np.minimum(abs(X - 9), 10 - abs(X - 9)) ** 2 / 8)
LINE = 3 * np.exp(-((np.arange(1, 11) - 3) ** 2) / 2)
LINE_KERNEL = {"size": [1, 10], "circular": 1, "normalized": 1, "cutoffFactor": 2}
SHEET_KERNEL = {"size": [7, 10], "circularY": 0, "circularX": 1, "normalized": 1, "cutoffFactor": 2}
HAT = {"sigmaExc": 1, "amplitudeExc": 2, "sigmaInh": 1.5, "amplitudeInh": 1}


@pytest.fixture
def load(tmp_path):
    def run(*elements):
        sheet = {
            "sigmaY": 1,
            "sigmaX": 2,
            "positionY": 2,
            "positionX": 9,
            "amplitude": 2,
            "normalized": 0,
        }
        line = {
            "size": [1, 10],
            "sigma": 1,
            "position": 3,
            "amplitude": 3,
            "circular": 0,
            "normalized": 0,
        }
        given = [
            element("sheet", "GaussStimulus2D", SHEET_KERNEL | sheet),
            element("line", "GaussStimulus1D", line),
        ]
        content = {"simulator": {"deltaT": 2, "tZero": 0, "elements": [*given, *elements]}}
        (tmp_path / "m.json").write_text(json.dumps(content, indent=1), encoding="utf-8-sig")
        return dnf.cosivina.load(tmp_path / "m.json", **F64)

    return run


def smooth(x, sigma, radius, mode="wrap"):
    return ndimage.gaussian_filter(x, sigma, mode=mode, radius=radius)


MIXED = ("constant", "wrap")
CASES = [
    (
        "GaussKernel1D",
        LINE_KERNEL | {"sigma": 1.2, "amplitude": 2},
        ["line"],
        2 * smooth(LINE, 1.2, 3),
    ),
    ("GaussKernel1D", LINE_KERNEL | {"sigma": 0, "amplitude": 2}, ["line"], 2 * LINE),
    (
        "MexicanHatKernel1D",
        LINE_KERNEL | HAT,
        ["line"],
        2 * smooth(LINE, 1, 3) - smooth(LINE, 1.5, 3),
    ),
    (
        "LateralInteractions1D",
        LINE_KERNEL | HAT | {"amplitudeInh": 0, "amplitudeGlobal": -0.1},
        ["line"],
        2 * smooth(LINE, 1, 2) - 0.1 * LINE.sum(),
    ),
    (
        "GaussKernel2D",
        SHEET_KERNEL | {"sigmaY": 1, "sigmaX": 2, "amplitude": 1},
        ["sheet"],
        smooth(SHEET, (1, 2), (2, 4), MIXED),
    ),
    (
        "LateralInteractions2D",
        SHEET_KERNEL
        | HAT
        | {"sigmaExcY": 1, "sigmaExcX": 0.5, "sigmaInhY": 2, "sigmaInhX": 2, "amplitudeGlobal": 1},
        ["sheet"],
        2 * smooth(SHEET, (1, 0.5), (2, 1), MIXED) - smooth(SHEET, 2, 4, MIXED) + SHEET.sum(),
    ),
    (
        "KernelFFT",
        LINE_KERNEL
        | HAT
        | {"sigmaInh": 6, "circular": 0, "paddingFactor": 5, "amplitudeGlobal": 0.5},
        ["line"],
        2 * smooth(LINE, 1, 35, "constant") - smooth(LINE, 6, 35, "constant") + 0.5 * LINE.sum(),
    ),
    ("SumInputs", {"size": [7, 10]}, ["sheet", "line"], SHEET + LINE),
    ("PointwiseProduct", {"size": [7, 10]}, ["sheet", "line"], SHEET * LINE),
    ("ScaleInput", {"size": [1, 10], "amplitude": -2}, ["line"], -2 * LINE),
    (
        "SumDimension",
        {"size": [1, 7], "sumDimensions": 2, "amplitude": 3},
        ["sheet"],
        3 * SHEET.sum(1),
    ),
    (
        "SumDimension",
        {"size": [1, 1], "sumDimensions": [1, 2], "amplitude": 1},
        ["line"],
        [LINE.sum()],
    ),
    ("ExpandDimension2D", {"size": [3, 10], "expandDimension": 1}, ["line"], [LINE] * 3),
    (
        "ExpandDimension2D",
        {"size": [10, 3], "expandDimension": 2},
        ["line"],
        np.transpose([LINE] * 3),
    ),
    ("Transpose", {"size": [10, 7]}, ["sheet"], SHEET.T),
    ("Transpose", {"size": [10, 1]}, ["line"], LINE[:, None]),
    ("BoostStimulus", {"amplitude": 4}, [], [4]),
    ("NormalNoise", {"size": [1, 3], "amplitude": 0}, [], [0, 0, 0]),
    (
        "MemoryTrace",
        {"size": [1, 10], "tauBuild": 4, "tauDecay": 9, "threshold": 0.5},
        ["line"],
        LINE * (LINE > 0.5) / 4,
    ),
    (
        "NeuralField",
        {"size": [1, 10], "tau": 8, "h": -1, "beta": 3},
        ["line"],
        1 / (1 + np.exp(3 - 0.75 * LINE)),
    ),
]


@pytest.mark.parametrize(
    ("kind", "parameters", "inputs", "expected"), CASES, ids=[case[0] for case in CASES]
)
def test_each_class_against_scipy(load, kind, parameters, inputs, expected):
    model = load(element("it", kind, parameters, *inputs))
    model.outputs = ["it"]
    np.testing.assert_allclose(
        model()[0]["it"][0, 0], np.array(expected, float), atol=1e-7, strict=True
    )


@pytest.mark.parametrize(
    ("component", "expected"),
    [("verticalSum", SHEET.sum(0)), ("horizontalSum", SHEET.sum(1)), ("fullSum", [SHEET.sum()])],
)
def test_sums_that_are_read_before_they_step_start_at_zero(load, component, expected):
    reader = element("it", "SumInputs", {"size": [1, len(expected)]}, f"sums:{component}")
    model = load(reader, element("sums", "SumAllDimensions", {"size": [7, 10]}, "sheet"))
    model.outputs = ["it"]
    np.testing.assert_allclose(
        dnf.Recurrent(model)(length=2)[0]["it"][:, 0, 0], [np.zeros(len(expected)), expected]
    )


FIELD = {"size": [1, 10], "tau": 10, "h": -5, "beta": 4}
READER = element("it", "NeuralField", FIELD, "line")


@pytest.mark.parametrize(
    ("elements", "message"),
    [
        (
            [element("it", "NeuralField", FIELD, "line", "gone") | {"nInputs": 1}],
            "first 1 of the 2",
        ),
        ([element("it", "NeuralField", {"size": [1, 10]}, "line")], "missing tau of 'it' is 10"),
        ([READER, element("boost", "BoostStimulus", {"amplitude": 1}, "it")], "takes no notice"),
        ([READER, element("line", "BoostStimulus", {"amplitude": 9})], "only the first is read"),
    ],
)
def test_what_cosivina_accepts_is_accepted_and_pointed_out(load, elements, message):
    with pytest.warns(UserWarning, match="as in cosivina") as caught:
        model = load(*elements)
    assert any(message in str(each.message) for each in caught)
    np.testing.assert_allclose(model()[1]["it"].u.flatten(), -5 + 0.2 * LINE, atol=1e-12)


def test_elements_beyond_their_count_are_left_out(tmp_path):
    elements = [element("it", "NeuralField", FIELD), {"class": "Broken"}]
    content = {"simulator": {"deltaT": 1, "tZero": 0, "nElements": 1, "elements": elements}}
    (tmp_path / "m.json").write_text(json.dumps(content))
    with pytest.warns(UserWarning, match="first 1 of the 2 elements"):
        assert [name for name, _ in dnf.cosivina.load(tmp_path / "m.json").items()] == ["it"]


def test_inputs_that_cosivina_ignores_are_named(load):
    with pytest.warns(UserWarning, match="'it' reads only the first"):
        load(element("it", "ScaleInput", {"size": [1, 10], "amplitude": 1}, "line", "line"))


@pytest.mark.parametrize(
    ("broken", "message"),
    [
        (element("it", "system('ls')", {}), "'it'.*class \"system.*not supported"),
        (element("it", "NeuralField", {"h": 0, "beta": 1}), "'it'.*size is missing"),
        (
            element("it", "NeuralField", {"size": [1, 10], "tau": 0, "h": 0, "beta": 1}),
            "'it'.*positive",
        ),
        (element("it", "BoostStimulus", {"amplitude": "eval(1)"}), "'it'.*amplitude must be"),
        (
            element("it", "SumInputs", {"size": [1, 10]}, "nothing"),
            "'it'.*'nothing' does not exist",
        ),
        (
            element("it", "SumInputs", {"size": [1, 10]}, "line:kernel"),
            "'it'.*no component 'kernel'",
        ),
        (element("it", "SumInputs", {"size": [1, 9]}, "line"), "'line'.*does not fit.*'it'"),
        (
            element("it", "SumInputs", {"size": [1, 10]}, "line") | {"nInputs": 2},
            "'it'.*1 of its 2",
        ),
        ({"class": "SumInputs"}, "element 3"),
    ],
)
def test_a_broken_element_is_named(load, broken, message):
    with pytest.raises(ValueError, match=message):
        load(broken)


@pytest.mark.parametrize("text", ["", '{"simulator": {"elem', "[1]", '{"simulator": 3}'])
def test_a_file_that_is_no_model_is_named(tmp_path, text):
    (tmp_path / "m.json").write_text(text)
    with pytest.raises(ValueError, match="m.json is not"):
        dnf.cosivina.load(tmp_path / "m.json")


def test_published_presets_match_cosivinas_own_results():
    references = sorted(recorded("cosivina").glob("*.npz"))
    assert references
    for path in references:
        layer, state, done = (
            dnf.Recurrent(dnf.cosivina.load(path.with_suffix(".json"), **F64), record="last"),
            None,
            0,
        )
        for steps in (1, 2, 20, 200):
            outputs, state = layer(None, state, length=steps - done)
            done = steps
            for label in outputs:
                expected = np.load(path)[f"{steps}/{label}"]
                np.testing.assert_allclose(
                    state[label].u.view(expected.shape), expected, atol=1e-6, rtol=0
                )


@pytest.mark.filterwarnings("ignore:as in cosivina")
def test_presets_as_matlab_saved_them_run():
    paths = sorted(recorded("cosivina/unchanged").glob("*.json"))
    assert paths
    for path in paths:
        outputs = dnf.Recurrent(dnf.cosivina.load(path), record="last")(length=20)[0]
        assert outputs and all(torch.isfinite(value).all() for value in outputs.values())


def test_a_model_past_the_limits_is_refused_before_it_is_built(load):
    def field(number, side):
        return element(
            f"f{number}", "NeuralField", {"size": [side] * 2, "tau": 9, "h": 0, "beta": 1}
        )

    wide = HAT | {"size": [1, 10], "amplitudeGlobal": 0, "circular": 0, "normalized": 1}
    for elements, message in [
        ([field(0, 1e6)], "'f0'.*limit of 4,194,304"),
        ([field(number, 2048) for number in range(17)], "limit of 67,108,864"),
        ([element("k", "KernelFFT", wide | {"paddingFactor": 1e10}, "line")], "paddingFactor"),
    ]:
        with pytest.raises(ValueError, match=message):
            load(*elements)


WEIGHTS = np.arange(30.0).reshape(10, 3)
BY_COLUMNS = {"_ArraySize_": [10, 3], "_ArrayData_": WEIGHTS.ravel("F").tolist()}
SQUARE = {"size": [10, 10], "pattern": np.outer(LINE, np.arange(10)).tolist()}


def expansion(given, wanted, mapping):
    return {"inputSize": given, "outputSize": wanted, "dimensionMapping": mapping}


@pytest.mark.parametrize(
    ("kind", "parameters", "source", "expected"),
    [
        ("WeightMatrix", {"size": [10, 3], "weights": WEIGHTS.tolist()}, "line", LINE @ WEIGHTS),
        ("WeightMatrix", {"size": [10, 3], "weights": BY_COLUMNS}, "line", LINE @ WEIGHTS),
        ("RunningHistory", {"size": [7, 10], "timeSlots": 9, "interval": 1}, "sheet", SHEET),
        (
            "DiagonalSum", {"inputSize": [10, 10], "amplitude": 2}, "square",
            2 * np.convolve(LINE, np.arange(10)),
        ),
        (
            "DiagonalExpansion", {"inputSize": [1, 5], "amplitude": 2}, "five",
            [[1, 2, 3], [2, 3, 4], [3, 4, 5]],
        ),
        ("ExpandDimension", expansion([1, 10], [10, 4], 1), "line", np.tile(LINE[:, None], 4)),
        ("ExpandDimension", expansion([1, 10], [4, 10], [1, 2]), "line", np.tile(LINE, (4, 1))),
        (
            "ExpandDimension", expansion([7, 10], [10, 2, 7], [3, 1]), "sheet",
            SHEET.T[:, None].repeat(2, 1),
        ),
    ],
)  # fmt: skip
def test_the_classes_of_published_models(load, kind, parameters, source, expected):
    model = load(
        element("square", "CustomStimulus", SQUARE),
        element("five", "CustomStimulus", {"size": [1, 5], "pattern": [1, 2, 3, 4, 5]}),
        element("it", kind, parameters, source),
    )
    assert (model.outputs == ["it"]) == (kind == "RunningHistory")
    model.outputs = ["it"]
    for model.backend in ("auto", "conv"):
        np.testing.assert_allclose(model()[0]["it"][0, 0], expected, atol=1e-12)


def test_a_custom_stimulus_is_fed_before_anything_reads_it(load):
    early = element("early", "SumInputs", {"size": [1, 2]}, "fed")
    model = load(early, element("fed", "CustomStimulus", {"size": [1, 2], "pattern": [7, 7]}))
    model.outputs, x = ["early"], torch.rand(3, 4, 1, 2, **F64)
    for model.backend in ("auto", "conv"):
        assert torch.equal(dnf.Recurrent(model)({"fed": x})[0]["early"], x)


@pytest.mark.parametrize("kind", ["MexicanHatKernel1D", "LateralInteractions1D"])
@pytest.mark.parametrize("first", [0, 1.5])
def test_a_kernels_support_follows_its_width(load, kind, first):
    def kernel(sigma):
        parameters = LINE_KERNEL | HAT | {"size": [1, 99], "amplitudeGlobal": 0, "sigmaInh": sigma}
        return load(element("k", kind, parameters))["k"].kernel

    (changed := kernel(first)).terms[1].sigma = 12
    torch.testing.assert_close(taps := changed.taps((99,)), kernel(12).taps((99,)))
    assert taps.count_nonzero() == 49


def test_a_class_that_we_lack_is_named_wherever_it_stands(load):
    reader = element("u", "SumInputs", {"size": [1, 10]}, "camera")
    with pytest.raises(ValueError, match="'camera'.*'CameraGrabber' is not supported"):
        load(reader, element("camera", "CameraGrabber", {}))


def test_published_models_run_alike_in_the_loop_and_in_torch():
    for path in sorted(recorded("cosivina/published").glob("*.json")):
        model, found = dnf.cosivina.load(path, **F64), []
        for model.backend in ("auto", "fft"):
            found.append(dnf.Recurrent(model)(length=4, generator=torch.Generator().manual_seed(0)))
        torch.testing.assert_close(*found)
