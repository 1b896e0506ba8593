export type { AttentionChoice } from './layers.js';
export { ritaClassifier, type RitaConfig, ritaImputer } from './rita.js';
export { type SolarConfig, solarRanker } from './solar.js';
export { type LayerContext, decoder, encoder, type LayerAttention, type TransformerConfig } from './transformer.js';
export { transformerVq, type TransformerVqConfig, transformerVqStart } from './transformer-vq.js';
export { loadWeights, type Weights } from './weights.js';
