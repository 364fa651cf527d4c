"""The reader of compiled programs, on which the GPU's tests and its estimate rest."""

from collections import Counter

from benchmarks.common import hlo

TEXT = """
%product (a: f32[4,5,6], b: f32[4,6,7]) -> f32[4,5,7] {
  %a = f32[4,5,6]{2,1,0} parameter(0)
  %b = f32[4,6,7]{2,1,0} parameter(1)
  ROOT %dot.1 = f32[4,5,7]{2,1,0} dot(%a, %b), lhs_batch_dims={0}, lhs_contracting_dims={2}
}

%step (s: (f32[4,5,6], f32[4,6,7])) -> f32[4,5,7] {
  %s = (f32[4,5,6]{2,1,0}, /*index=1*/f32[4,6,7]{2,1,0}) parameter(0)
  ROOT %f = f32[4,5,7]{2,1,0} fusion(%s), kind=kCustom, calls=%product
}

%test (t: pred[4]) -> pred[4] {
  %t = pred[4]{0} parameter(0)
  ROOT %n = pred[4]{0} not(%t)
}

ENTRY %main (x: f32[4,40,40]) -> f32[4,40,40] {
  %x = f32[4,40,40]{2,1,0} parameter(0)
  %w.1 = f32[] while(%x), condition=%test, body=%step, backend_config={"known_trip_count":{"n":"3"}}
  %w.2 = f32[] while(%x), condition=%test, body=%step
  %c = (f32[4,40,40]{1,2,0}, s32[4]{0}) custom-call(%x), custom_call_target="cusolver_potrf_ffi"
  ROOT %d = f32[4,40,40]{1,2,0} custom-call(%x), custom_call_target="cusolver_gesvdj_ffi"
}
"""


def test_loops_multiply_launches_and_only_those_of_unknown_length_wait():
    counts = Counter()
    for x, times in hlo.Program(TEXT).run(lambda loop: 10):
        counts[x.operation] += times
    assert counts == {"fusion": 13, "not": 11, "while": 11, "custom-call": 2}


def test_the_work_of_a_kernel():
    program = hlo.Program(TEXT)
    fusion, (*_, cholesky, svd) = program.computations["step"][-1], program.computations["main"]
    assert program.flops(fusion) == 2 * 4 * 5 * 6 * 7
    assert [x.bytes for x in fusion.operands] == [4 * 120, 4 * 168]
    assert (cholesky.calls_in_turn, svd.calls_in_turn) == (1, 4)
