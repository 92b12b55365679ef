"""Geometry and config files, as people save them."""

import io
import tomllib
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile as sf
from conftest import ROOT

from rankdef_cli import RankdefError, enhance_file
from rankdef_cli.io.text import text_of
from rankdef_cli.io.text.config import load_settings, shipped_configs
from rankdef_cli.io.text.geometry import load_geometry, presets
from rankdef_cli.settings import Settings

POSITIONS = [[-0.05, 0, 0], [0.025, 0.01, 0], [0.1, -0.02, 0]]
CSV = "x,y,z\n-0.05,0,0\n0.025,0.01,0\n0.1,-0.02,0\n"
XML = """<?xml version="1.1" encoding="utf-8"?>
<MicArray name="three">
  <pos Name="Point 1" x="\t-0.05\t" y="0" z="0"/>
  <pos Name="Point 2" x="0.025" y="0.01" z="0"/>
  <POS name="Point 3" X="0.1" Y="-0.02" Z="0"/>
</MicArray>"""
TOML = 'alpha = 0.5\nestimator = "blocking-ml"\nnoise = ["1:2"]\n'
GEOMETRIES = [
    CSV,
    XML,
    "-0.05 0\n0.025   0.01\n0.1\t-0.02",
    "-0.05, 0\n0.025, 0.01\n0.1, -0.02",
    "-0,05 0\n0,025 0,01\n0,1 -0,02",
    "-0,05;0\n0,025;0,01\n0,1;-0,02",
    "My array, 3 mics; rev 2\n\nX;Y;Z\n-0,05;0;0\n;;\n0,025;0,01;0\n\n0,1;-0,02;0\n",
    'Name,"X (cm)","Y (cm)"\nleft,-5,0\n"mid, front",2.5,1\nright,10,-2',
    "mic y_mm x_mm\n1 0 -50\n2 10 25\n3 -20 100",
    "x [mm] y [mm]\n-50 0\n25 10\n100 -20",
    "# x y z\n-5e-2 0 0\n# the middle one\n.025 .01 0\n+0.1 \u22120.02 0",
    "Positions in cm\nx,y\n-5,0\n2.5,1\n10,-2",
    "M1,-0.05,0\nM2,0.025,0.01\nM3,0.1,-0.02",
    "1,-0.05,0,0\n2,0.025,0.01,0\n3,0.1,-0.02,0",
    "#,x,y\n1,-0.05,0\n2,0.025,0.01\n3,0.1,-0.02",
    "x,\ty,\t\n-0.05,\t0,\t\n0.025,\t0.01,\t # near\n0.1,\t-0.02,\t",
    "My array\nname;x;y;notes\nM1;-0,05;0;\n#M9;1;1;\nM2;0,025;0,01;by the door\nM3;0,1;-0,02;",
    "-0.05\t\t0\n0.025\t0.01\n0.1\t\t-0.02",
    "name,x,y\n,[mm],[cm]\nM1,-50,0\nM2,25,1\nM3,100,-2",
    "Positions in cm\nx;y\n-5;0\n2,5 cm;1cm\n10 cm;-2 cm",
    "x (cm),y (cm),z (cm)\n-5 cm,0,\n2.5 cm,1,\n10 cm,-2,",
    "```csv\n" + CSV + "```",
    "Array 2, rev 3\n2026-01-02, 10:30\n" + CSV,
    "# units: mm\n-50 0\n25 10\n100 -20",
    "x,y\n# units = cm\n-5,0\n2.5,1\n10,-2",
    "Positions (in mm)\nx,y\n-50,0\n25,10\n100,-20",
    "Three omnis (KM 183) in yard\n-0.05,0\n0.025,0.01\n0.1,-0.02",
    "Positions, mm\n1,-50,0,0\n2,25,10,0\n3,100,-20,0",
    "Unit: spare (in the lab)\nx (east),y (north)\n-0.05,0\n0.025,0.01\n0.1,-0.02",
    "#####\n#TODO! measure again\n-0.05,0\n#0.5,0\n0.025,0.01\n0.1,-0.02",
    '<a unit="cm"><pos x="-5" y="0"/><pos x="2.5" y="1"/><pos x="10" y="-2"/></a>',
    'sep=,\n,x,y,\n,"-0,05",0,\n,"0,025","0,01",\n,"0,1","-0,02",',
]


def saved(text, encoding="utf-8", newline="\n"):
    Path("file").write_bytes(text.replace("\n", newline).encode(encoding))
    return "file"


@pytest.mark.parametrize("text", GEOMETRIES)
def test_geometry_layouts(text):
    np.testing.assert_allclose(load_geometry(saved(text)).positions, POSITIONS)


@pytest.mark.parametrize(
    ("head", "metres"),
    [
        ("x (in),y (in)", 0.0254),
        ("x [in.],y [in.]", 0.0254),
        ("x_in,y_in", 0.0254),
        ("Xin,Yin", 0.0254),
        ('x ("),y (")', 0.0254),
        ("Layout (in)\nx,y", 0.0254),
        ("Layout in dm, from the wall\nx,y", 0.1),
        ("units: in\nx,y", 0.0254),
        ("x in mm,y in mm", 1e-3),
        ("x in m,y in m", 1),
        ("x / dm,y / dm", 0.1),
        ("x (µm),y (µm)", 1e-6),
        ("x (yd),y (yd)", 0.9144),
        ("x (mil),y (mil)", 2.54e-5),
    ],
)
def test_units(head, metres):
    positions = load_geometry(saved(f"{head}\n0,0\n{0.2 / metres},0")).positions
    np.testing.assert_allclose(positions, [[0, 0, 0], [0.2, 0, 0]])


@pytest.mark.parametrize(
    "cell", ["#DIV/0!", "#N/A", "#NAME?", "#¡VALOR!", "#NV", "#\u041d/\u0414", "Err:502", "#####"]
)
@pytest.mark.parametrize("row", ["{},0", "0,{}", "{0},{0}"])
@pytest.mark.parametrize("head", ["x,y", "my array", "0.5,0"])
def test_a_spreadsheets_error_is_no_comment(head, row, cell):
    with pytest.raises(RankdefError, match=r"line 2: .* is not a number"):
        load_geometry(saved(f"{head}\n{row.format(cell)}\n0.1,0\n0.2,0"))


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_ends(encoding, newline):
    for text in ("Réseau\n" + CSV, XML):
        np.testing.assert_allclose(
            load_geometry(saved(text, encoding, newline)).positions, POSITIONS
        )
    assert load_settings(saved(TOML + "# é", encoding, newline)) == replace(
        Settings(), alpha=0.5, estimator="blocking-ml", noise=((1, 2),)
    )


@pytest.mark.parametrize("data", [b"caf\xe9", b"caf\xe9 \x81", "café".encode()])
def test_no_installed_detector_of_encodings_is_asked(monkeypatch, data):
    detector = SimpleNamespace(detect=lambda _: pytest.fail("it was asked"))
    monkeypatch.setattr("bs4.dammit.chardet_module", detector)
    assert text_of(io.BytesIO(data), "file", 99).startswith("café")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n0,0\n80,0", "line 3: 80 m .* cm or mm"),
        ("0,0\n0.1,0\n\n0.1,0", "line 4: the same position as line 2"),
        ("x,y,zz\n0,0,0", "line 1: unknown .* 'zz'"),
        ("x,y\n0,0\n0.1,o.2", "line 3: 'o.2' is not a number"),
        ("0.O5,0\n0.1,0\n0.2,0", "line 1: '0.O5' is not a number"),
        ("x,y\n0,nan", "line 2"),
        ("x (Zoll),y (Zoll)\n0,0\n2,0", "line 1: 'zoll' is no known unit"),
        ("x_px,y_px\n0,0\n2,0", "line 1: 'px' is no known unit"),
        ("# units: cubits\n0,0\n2,0", "line 1: 'cubits' is no known unit"),
        ("# in mm\n# in cm\n0,0\n2,0", "line 2: a second unit"),
        ("x (m),y (m)\n0,0\n2 cm,0", "line 3: '2 cm' names a second unit"),
        ("x,y\n0,0\n2 px,0", "line 3: '2 px' is not a number"),
        ("x,y\n0,0\ncm,1", "line 3: '' is not a number"),
        ("x,y,z\n0,0,1\n0.1,0,", "line 3: 2 numbers"),
        pytest.param("a title\n" * 20000 + "1,2\n" * 20000, "40000 lines", id="long"),
        pytest.param("x y\n0 " + "1" * 90000 + "x", "line 2: .* not a number", id="wide"),
        ("name,x,y\nleft,0,0.1\nTotal,0,0.2", "line 3: Total is not a microphone"),
        ("x,y\n0,05,0,1", "line 2: .*decimal commas"),
        ("0 0 0\n0.1 0", "line 2: 2 numbers"),
        ("1,0,0\n2,0.1,0\n3,0.2,0", "line 1: .*add a header"),
        ("<MicArray>\n<pos x='0' y='0' w='1'/></MicArray>", "line 2: unknown attribute 'w'"),
        ("<MicArray>\n<pos", "line 2: broken XML"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><a/>', "entities"),
        ("", "0 microphone positions"),
        ("RIFF\0\0\0", "not a text file"),
        pytest.param("0 0\n" * 300000, "limit of 1 MB", id="large"),
    ],
)
def test_geometry_faults_name_the_line(text, message):
    with pytest.raises(RankdefError, match=f"^file: .*{message}"):
        load_geometry(saved(text))


def test_presets():
    assert [len(load_geometry(name.upper()).positions) for name in presets()] == [
        8,
        4,
        4,
        6,
        7,
        8,
        8,
        4,
        4,
    ]
    with pytest.raises(RankdefError, match="did you mean kinect-v1"):
        load_geometry("kinect")


@pytest.mark.filterwarnings("ignore:.*contradicts")
def test_a_preset_picks_its_devices_microphones(recording):
    assert enhance_file("in.wav", "out.wav", array="respeaker-usb-4")["detected"][
        "channels_used"
    ] == [1, 2, 3, 4]
    sf.write("six.wav", np.pad(recording, ((0, 0), (1, 1))), 16000)
    assert enhance_file("six.wav", "out.wav", array="respeaker-usb-4")["detected"][
        "channels_used"
    ] == [2, 3, 4, 5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\nalhpa = 0.5", "line 2: unknown key 'alhpa'; did you mean alpha"),
        ("taps = 2\nalpha = 7", "line 2: alpha = 7: give a number from 0"),
        ("alpha = 0,7", "line 1.*decimal point"),
        ("[enhance]\nalpha = 0.5", "line 1: .*no sections"),
        ("alpha = 0.5\nALPHA = 0.6", "line 2: ALPHA is set twice"),
        ("taps = true", "whole number"),
        pytest.param("\n" + "a." * 30000 + "a = 1", "line 2: a key of many dotted", id="dotted"),
        pytest.param("b = {" + '",".' * 30000 + "a = 1}", "many dotted", id="quoted"),
        pytest.param("a" * 900000 + " = 1", r"line 1: unknown key 'a{60}\.\.\.'", id="long"),
        pytest.param('channels = "' + "1-999," * 100000 + '1"', "once", id="channels"),
    ],
)
def test_config_faults_name_the_line(text, message):
    with pytest.raises(RankdefError, match=f"^file: .*{message}"):
        load_settings(saved(text))


def test_flags_win_and_keys_take_any_case():
    settings = load_settings(saved('Gain-Floor = -9\nRANK = 2\nPostfilter = "NONE"'), rank="auto")
    assert (settings.gain_floor, settings.rank, settings.postfilter) == (-9, None, "none")


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("1.5", 1.5),
        ("1,5", 1.5),
        ("800ms", 0.8),
        ("0:02", 2),
        ("1:01:01", 3661),
        ("2 s", 2),
        ("auto", None),
    ],
)
def test_times(text, seconds):
    assert load_settings(lead_in=text).lead_in == seconds


def test_shipped_configs():
    assert shipped_configs() == ["asr", "default", "fast", "live", "paper", "podcast"]
    assert load_settings("default") == Settings()
    assert len(tomllib.loads((ROOT / "configs/default.toml").read_text())) > 10
    assert load_settings("asr").postfilter == "none"
    paper = load_settings("paper", array="paper-ula8")
    assert (paper.alpha, paper.beta, paper.gain_floor, paper.frame_ms, paper.overlap) == (
        0.7,
        0.9,
        -15,
        32,
        0.75,
    )
    assert (paper.taps, paper.postfilter, paper.model) == (0, "direct", "geometry")
