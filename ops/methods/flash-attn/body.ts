// The approximate operators fall back on these nodes too, so they live among the shared steps.
export { exactAttention as body } from '../../shared/body/attention.js';
