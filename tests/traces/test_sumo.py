"""`sumo/` holds two outputs of SUMO 1.28 for one made-up street corner; each file's header gives its options."""

import gzip
import tracemalloc
from pathlib import Path

import pytest

from dasdec.model.errors import InputError
from dasdec.model.events import Event
from dasdec.traces.antennas import Antenna, AntennaMap
from dasdec.traces.class_mix import draw_classes
from dasdec.traces.coverage import read_sumo

SAMPLES = Path(__file__).parent / "sumo"


def antennas(points, *, in_degrees):
    names = ("west", "corner", "north")
    return AntennaMap([Antenna(name, "", *point) for name, point in zip(names, points, strict=True)], in_degrees)


METRES = antennas([(0, 11), (289, 0), (302, 333)], in_degrees=False)
DEGREES = antennas([(6.1, 49.6), (6.104, 49.6), (6.104, 49.603)], in_degrees=True)

EVENTS = [
    Event(0, "arrive", "0", "west"),
    Event(0, "arrive", "person/0", "west"),
    Event(10, "move", "0", "corner"),
    Event(10, "arrive", "taxi", "west"),
    Event(10, "arrive", "person/rider", "west"),
    Event(15, "move", "person/0", "corner"),
    Event(25, "move", "taxi", "corner"),
    Event(25, "move", "person/rider", "corner"),
    Event(40, "leave", "person/0"),
    Event(40, "move", "0", "north"),
    Event(50, "leave", "0"),
    Event(50, "move", "taxi", "north"),
    Event(50, "move", "person/rider", "north"),
    Event(60, "leave", "taxi"),
    Event(60, "leave", "person/rider"),
]


def steps(tmp_path, *bodies):
    lines = (f'<timestep time="{time}">{body}</timestep>\n' for time, body in enumerate(bodies))
    (tmp_path / "fcd.xml").write_text(f"<fcd-export>\n{''.join(lines)}</fcd-export>")
    return tmp_path / "fcd.xml"


def car(x, name="car"):
    return f'<vehicle id="{name}" x="{x}" y="0"/>'


def test_metres_and_degrees_give_the_same_trace():
    assert list(read_sumo(SAMPLES / "metres.xml", METRES)) == EVENTS
    assert list(read_sumo(SAMPLES / "degrees.xml", DEGREES)) == EVENTS


@pytest.mark.parametrize("save", [lambda text: gzip.compress(text.encode()), lambda text: text.encode("utf-16")])
def test_gzip_and_utf_16_are_read(tmp_path, save):
    (tmp_path / "fcd").write_bytes(save((SAMPLES / "metres.xml").read_text()))
    assert list(read_sumo(tmp_path / "fcd", METRES)) == EVENTS


def test_persons_can_be_left_out():
    vehicles = [event for event in EVENTS if not event.service.startswith("person/")]
    assert list(read_sumo(SAMPLES / "metres.xml", METRES, persons=False)) == vehicles


def test_a_person_inside_a_vehicle_is_where_it_is(tmp_path):
    path = steps(tmp_path, '<vehicle id="bus" x="280" y="0"><person id="p"/></vehicle><container id="c" x="0" y="0"/>')
    assert [event[2:4] for event in read_sumo(path, METRES)] == [("bus", "corner"), ("person/p", "corner")]


def test_a_vehicle_that_vanishes_leaves_unless_the_gap_is_allowed(tmp_path):
    path = steps(tmp_path, car(10), "", "", car(280))
    assert [event[:2] for event in read_sumo(path, METRES)] == [(0, "arrive"), (1, "leave"), (3, "arrive")]
    assert [event[:2] for event in read_sumo(path, METRES, gap_s=2)] == [(0, "arrive"), (3, "move")]


def test_a_vehicle_that_returns_has_its_old_class(tmp_path):
    cars = "".join(car(10 * number, number) for number in range(20))
    events = draw_classes(read_sumo(steps(tmp_path, cars, "", cars), METRES), {"a": 1, "b": 1}, 1, by_id=True)
    classes = [event.service_class for event in events if event.kind == "arrive"]
    assert classes[:20] == classes[20:]
    assert set(classes) == {"a", "b"}


def test_a_vehicle_beyond_every_antenna_leaves(tmp_path):
    events = read_sumo(steps(tmp_path, car(10), car(-900)), METRES, range_m=500)
    assert [event.kind for event in events] == ["arrive", "leave"]


@pytest.mark.parametrize(
    ("sample", "found", "message"),
    [
        ("metres.xml", DEGREES, "positions are in metres, but the antennas in degrees"),
        ("degrees.xml", METRES, "positions are in degrees, but the antennas in metres"),
        ("degrees.xml", antennas([(49.6, 6.1)] * 3, in_degrees=True), "nobody comes within 10000 m"),
    ],
)
def test_coordinates_that_do_not_match_are_noticed(sample, found, message):
    with pytest.raises(InputError, match=message):
        list(read_sumo(SAMPLES / sample, found))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,x,y", "line 1: this is not XML"),
        ("<routes/>", "line 1: expected <fcd-export>"),
        ("<fcd-export/>", "has no vehicles or persons"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><fcd-export/>', "line 1: SUMO writes no DOCTYPE"),
        ('<fcd-export>\n<timestep time="0">', "line 2: the file ends before </fcd-export>"),
        ('<fcd-export><timestep time="2"/>\n<timestep time="1"/>', "line 2: time 1 is not after"),
        ('<fcd-export>\n<timestep time="soon"/>', "line 2: the step's time is 'soon'"),
        ('<fcd-export><timestep time="0">\n<vehicle id="a"/>', "line 2: the <vehicle> has no 'x'"),
        ('<fcd-export><timestep time="0">\n<vehicle id="a" x="nan" y="0"/>', "line 2: the position"),
    ],
)
def test_a_bad_file_is_refused_with_its_line(tmp_path, text, message):
    (tmp_path / "fcd.xml").write_text(text)
    with pytest.raises(InputError, match=message):
        list(read_sumo(tmp_path / "fcd.xml", METRES))


def test_memory_does_not_grow_with_the_file(tmp_path):
    def peak(length):
        path = steps(tmp_path, *("".join(car(10 * n, f"{time}-{n}") for n in range(20)) for time in range(length)))
        tracemalloc.start()
        try:
            assert sum(1 for _ in read_sumo(path, METRES)) == 40 * length - 20
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(1200) < 1.5 * peak(300)
