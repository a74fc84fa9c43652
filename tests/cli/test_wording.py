import pytest

from geoda.cli.inputs import SET_FLAGS
from geoda.cli.wording import in_flags, wording


@pytest.mark.parametrize(
    ("python", "shell"),
    [
        ("Choose with member_dim=.", "Choose with --member-dim."),
        ("use member_dim='time' if so", "use --member-dim 'time' if so"),
        ("name it with pressure=, or pressure_edges=", "name it with --prior-pressure, or --pressure-edges"),
        ("give outlier=None, or localization=None.", "give --outlier none, or --cutoff none."),
        ("try inflation=1.5.", "try --inflation 1.5."),
        ("give variables=['t', 'q']", "give --variables t,q"),
        ("use geoda.annotate(state, units={'t': 'K'}).", "use --prior-units t='K'."),
        ("fix it with units=.", "fix it with --units or --prior-units."),
        ("rows are marked good=False", "rows are marked good=False"),
        ("runs/time=2020/a.nc is empty", "runs/time=2020/a.nc is empty"),
        ("no column 'error=1'", "no column 'error=1'"),
        ("the set's column 'an error=1' lacks error=", "the set's column 'an error=1' lacks --error"),
        ("no sheet 'made with geoda.tune'", "no sheet 'made with geoda.tune'"),
        ("my run seed=1.nc is empty", "my run seed=1.nc is empty"),
        ("give rotate=True, compress=True or members=False", "give --rotate, --compress or --no-members"),
        ("use window=(start, end).", "use --window START END."),
        ("such as geoda.GaspariCohn(cutoff='500 km').", "such as 500km."),
    ],
)
def test_keywords_become_flags(python, shell):
    assert in_flags(python) == shell


def test_shared_keywords_follow_what_is_being_opened():
    with wording(SET_FLAGS):
        assert (
            in_flags("give units=, dayfirst=True or time=False")
            == "give --units, --dayfirst true or --time none"
        )
    assert in_flags("name it with time=") == "name it with --prior-time"


def test_what_the_user_typed_is_left_alone():
    with wording({}, typed=["run seed=1.nc"]):
        assert in_flags("run seed=1.nc is empty; try seed=2") == "run seed=1.nc is empty; try --seed 2"
