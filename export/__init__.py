"""Turn denoisers into ONNX files and TensorRT engines. `fastecpr.export.train` trains one."""

from fastecpr.export._onnx import Report, to_onnx
from fastecpr.export._tensorrt import build_engine

__all__ = ["Report", "build_engine", "to_onnx"]
