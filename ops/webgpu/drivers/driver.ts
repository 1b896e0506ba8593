import type { ElementType } from '../../../builder/onnx/element-type.js';
import type { Recorder } from '../engine/recorder.js';
import type { Attention } from '../primitives/attention/tokens.js';
import type { GpuTensor, Operands } from '../tensors.js';

/** What a driver works with. It records dispatches, and never reads a tensor. */
export interface Call {
  gpu: Recorder;
  /** Exact attention over the shared inputs. */
  attention: Attention;
  operands: Operands;
  /** Allocates the operator's next output. */
  addOutput(type: ElementType, dims: readonly number[]): GpuTensor;
}
