"""The reader of XLA's dumps, on a made-up one whose counts are done by hand."""

from scripts import launches

SEQUENCE = """\
001: kWhile [source | sink]
condition:
    002: kCustomKernel [source | sink] test
  body:
    000: kCommandBuffer [source | next=005 (1)]
        003: kWhile [source | sink]
condition:
            004: kCustomKernel [source | sink] stage
    005: kCublasLtMatmul [prev=000 (1) | sink]
"""
METADATA = 'profile_annotation: "while.1"\n thunk_id: 1\n profile_annotation: "while.2"\n thunk_id: 3\n'
PROGRAM = """\
  %while.2 = () while(), backend_config={"known_trip_count":{"n":"13"}}
  %product = (f32[8,3,3], s8[0]) custom-call(), custom_call_target="__cublas$lt$matmul"
  ROOT %while.1 = () while(), metadata={op_name="jit(loop)/vmap(jit(jaxeco_stepping_loop))/while"}
"""


def test_a_loop_outside_a_graph_a_library_call_and_tf32_are_all_seen(tmp_path):
    (tmp_path / "m.thunk_sequence_after_thunk_passes.txt").write_text(SEQUENCE)
    (tmp_path / "m.thunk_metadata.txt").write_text(METADATA)
    (tmp_path / "m.gpu_after_optimizations.txt").write_text(PROGRAM)
    assert launches.read(tmp_path) == ((1 + 13 + 1, 1, 1), 1, {"__cublas$lt$matmul": 1}, 1)
