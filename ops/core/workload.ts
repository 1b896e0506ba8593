/** The size of one batch entry's attention. */
export interface Workload {
  heads: number;
  keyHeads: number;
  queries: number;
  keys: number;
  channels: number;
  valueChannels: number;
  causal: boolean;
}

/** The multiply-adds of attention in which each query sees so many keys. */
export function attentionWork({ heads, queries, channels, valueChannels }: Workload, keysSeen: number): number {
  return heads * queries * keysSeen * (channels + valueChannels);
}

export const exactWork = (site: Workload): number =>
  attentionWork(site, site.causal ? site.keys - site.queries / 2 : site.keys);

/** The multiply-adds of giving each key to the nearest of so many centres. */
export const assignmentWork = ({ keyHeads, keys, channels }: Workload, centres: number): number =>
  keyHeads * keys * centres * channels;
