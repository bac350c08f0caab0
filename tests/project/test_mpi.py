"""The tests that are marked `parallel`, under mpirun. Three ranks on two cores wait for each other, and are slow."""

import pytest
from helpers import run

pytestmark = pytest.mark.launches
AGREEMENT = "tests/solving/test_agreement.py"
BAD_INPUT = "tests/problem/test_bad_input.py"
# These take a third of the time. `make test` runs them on one rank, and `make test-long` on two.
COSTLY = [
    "tests/fitting/test_fit.py::test_known_parameters_are_recovered_in_si_units",
    "tests/io/test_restart.py::test_a_run_stopped_again_and_again_ends_as_the_uninterrupted_one",
    "tests/loads/test_pulses.py::test_pulses_with_shapes_of_their_own",
    "tests/loads/test_pulses.py::test_thirty_doses",
    "tests/loads/test_quadrature.py::test_a_thin_boundary_layer",
    "tests/loads/test_separation.py::test_a_front_that_moves_within_one_cell_is_no_staircase",
    "tests/models/test_varying.py::test_a_diffusivity_and_a_velocity_in_time_converge",
    "tests/models/test_varying.py::test_ufl_data_in_time_keeps_the_modal_method",
    "tests/problem/test_problem.py::test_everything_at_once_converges",
    "tests/problem/test_problem.py::test_known_value_on_the_annulus",
    "tests/solving/test_agreement.py::test_a_brief_local_source_is_not_lost",
    "tests/solving/test_reuse.py::test_data_that_changes_in_place_is_computed_again",
    "tests/solving/test_solution.py::test_many_solutions_share_their_communicators",
    "tests/stepping/test_degrees.py::test_methods_agree_with_every_condition",
    "tests/stepping/test_reaction.py::test_order_in",
]


@pytest.mark.parametrize(
    ("ranks", "selection"),
    [
        (2, ["--one-case", "tests", *(f"--deselect={test}" for test in COSTLY)]),
        (3, ["--one-case", BAD_INPUT]),
        pytest.param(2, ["tests"], marks=pytest.mark.long),
        pytest.param(3, [AGREEMENT, BAD_INPUT], marks=pytest.mark.long),
    ],
)
def test_parallel_tests_under_mpirun(ranks, selection):
    output = run(
        ["-m", "pytest", "-m", "parallel and not long", "-q", "-p", "no:cacheprovider", *selection], ranks, seconds=1200
    )
    assert output.count(" passed") == ranks
