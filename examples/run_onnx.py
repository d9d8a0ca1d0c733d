"""Solve with ONNX Runtime alone, as a program in C++, C# or LabVIEW would.

fastecpr simulate photo.png --gray --alpha 15 -o measured.npz
fastecpr export measured.npz --solve -o solver.onnx
python run_onnx.py
"""

import numpy as np
import onnxruntime

session = onnxruntime.InferenceSession("solver.onnx", providers=["CPUExecutionProvider"])
with np.load("measured.npz") as file:
    y, alpha = file["y"].astype(np.float32), file["alpha"].astype(np.float32)
(images,) = session.run(["image"], {"y": y[None], "alpha": alpha.reshape(1)})
np.save("image.npy", images[0])
