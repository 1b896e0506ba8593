export type { AttentionChoice } from './layers.js';
export { ritaClassifier, type RitaConfig, ritaImputer } from './rita.js';
export { loadWeights, type Weights } from './weights.js';
