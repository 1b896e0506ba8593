// Written by `npm run bench:errors`. docs/operators.md has the method.
export const measuredErrors: Record<string, Record<string, number>> = {
  BlockSparseAttn: { 'PP-OCRv4': 0.053, MiniLM: 0.477, Whisper: 0.181, SmolLM2: 0.133 },
  CoresetAttn: { 'PP-OCRv4': 0.104, MiniLM: 0.409, Whisper: 0.453 },
  DistrAttn: { 'PP-OCRv4': 0.186, MiniLM: 0.456, Whisper: 0.294, SmolLM2: 0.729 },
  GroupSoftmax: { 'PP-OCRv4': 0.053, MiniLM: 0.47, Whisper: 0.456 },
  HyperAttn: { 'PP-OCRv4': 0.102, Whisper: 0.181, SmolLM2: 0.08 },
  NystromAttn: { 'PP-OCRv4': 0.024, MiniLM: 0.436, Whisper: 0.463 },
  SVDAttn: { MiniLM: 0.13, Whisper: 0.08 },
  VQAttn: { 'PP-OCRv4': 0.047, MiniLM: 0.464, Whisper: 0.371, SmolLM2: 0.087 },
};
