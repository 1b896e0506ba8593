// The two ways in which a workgroup absorbs a tile of keys. In both, a lane holds the logits of 4 queries and 4 keys,
// and the sums of those queries for 4 channels in each chunk of 32. A matrix has a column for each key or channel.

/** Keys in a tile, and value channels in a chunk. */
export const tileSize = 32;

/** Wider values would spill registers, so they are sliced across workgroups. */
export const mostChunks = 4;

export interface Shape {
  name: string;
  /** Queries in a workgroup. */
  rows: number;
  chunks: number;
  /** Defines `ownRow`, `absorb` and `gather`, which ends the sums and tells whether this lane should write them. */
  code: string;
}

const columns = (column: (index: number) => string): string => `mat4x4f(${[0, 1, 2, 3].map(column).join(', ')})`;

/** Tiles pass through workgroup memory, `depth` channels at a time. Each team has its own queries. */
export function manyQueries(chunks: number, depth: number, element: 'f16' | 'f32'): Shape {
  const code = /* wgsl */ `
    const DEPTH = ${depth};
    // One more vector in each line spreads the lines over the memory banks.
    const LINE = DEPTH / 4 + 1;
    alias Four = vec4<${element}>;
    var<workgroup> queryTile: array<Four, TILE * LINE>;
    var<workgroup> keyTile: array<Four, TILE * LINE>; // Then the values
    var<workgroup> weightTile: array<vec4f, TILE * 9>;
    var<private> queriesAreStaged: bool;

    fn ownRow() -> i32 { return 4 * team; }

    fn multiply(rows: vec2i, first: i32, end: i32) -> mat4x4f {
      var products = mat4x4f();
      for (var start = 0; start < u.q.columns; start += DEPTH) {
        let vectors = ceilDiv(min(DEPTH, u.q.columns - start), 4);
        workgroupBarrier();
        for (var line = team; line < TILE; line += 8) {
          let key = keyOrNone(first + line, end);
          for (var c = member; c < vectors; c += 8) { keyTile[line * LINE + c] = Four(k4(key, start + 4 * c)); }
          if (queriesAreStaged) { continue; }
          let query = queryAt(min(rows.x + line, rows.y - 1));
          for (var c = member; c < vectors; c += 8) { queryTile[line * LINE + c] = Four(q4(query, start + 4 * c)); }
        }
        workgroupBarrier();
        for (var c = 0; c < vectors; c++) {
          let queries = ${columns((i) => `vec4f(queryTile[(4 * team + ${i}) * LINE + c])`)};
          products += transpose(queries) * ${columns((j) => `vec4f(keyTile[(member + ${8 * j}) * LINE + c])`)};
        }
      }
      queriesAreStaged = u.q.columns <= DEPTH;
      return products;
    }

    fn stageValues(first: i32, end: i32, channel: i32) {
      workgroupBarrier();
      for (var line = team; line < TILE; line += 8) {
        let key = keyOrNone(first + line, end);
        for (var c = member; c < DEPTH / 4; c += 8) { keyTile[line * LINE + c] = Four(v4(key, channel + 4 * c)); }
      }
      workgroupBarrier();
    }

    fn mixStaged(c: i32, keys: i32) -> mat4x4f {
      var mixed = mat4x4f();
      for (var key = 0; key < min(keys, TILE); key += 4) {
        let values = ${columns((j) => `vec4f(keyTile[(key + ${j}) * LINE + c])`)};
        mixed += ${columns((j) => `weightTile[(key + ${j}) * 9 + team]`)} * transpose(values);
      }
      return mixed;
    }

    fn absorb(rows: vec2i, first: i32, end: i32) {
      let logits = logitsOf(multiply(rows, first, end), first + member, end);
      raiseTop(maxOverMembers(largestOf(logits)));
      let weights = weightsOf(logits);
      for (var j = 0; j < 4; j++) { weightTile[(member + 8 * j) * 9 + team] = weights[j]; }
      for (var chunk = 0; chunk < CHUNKS; chunk++) {
        let within = chunk * TILE % DEPTH;
        if (within == 0) { stageValues(first, end, firstChannel + chunk * TILE); }
        sums[chunk] += mixStaged(within / 4 + member, end - first);
      }
    }

    fn gather() -> bool {
      total = sumOverMembers(total);
      return true;
    }`;
  return { name: `many queries, ${chunks} chunks, ${element} tiles of ${depth}`, rows: tileSize, chunks, code };
}

/**
 * For decoding, where each key is used once and so is read straight from memory. Each team has its own keys and its own
 * softmax until the end, and its members divide the channels.
 */
export function fewQueries(): Shape {
  const code = /* wgsl */ `
    fn ownRow() -> i32 { return 0; }

    fn absorb(rows: vec2i, first: i32, end: i32) {
      var keys = vec4i();
      for (var j = 0; j < 4; j++) { keys[j] = keyOrNone(first + team + 8 * j, end); }
      var products = mat4x4f();
      for (var c = 4 * member; c < u.q.columns; c += TILE) {
        var queryPart = mat4x4f();
        var keyPart = mat4x4f();
        for (var n = 0; n < 4; n++) {
          queryPart[n] = q4(ownQueries[n], c);
          keyPart[n] = k4(keys[n], c);
        }
        products += transpose(queryPart) * keyPart;
      }
      for (var j = 0; j < 4; j++) { products[j] = sumOverMembers(products[j]); }
      let logits = logitsOf(products, first + team, end);
      raiseTop(largestOf(logits));
      let weights = weightsOf(logits);
      for (var chunk = 0; chunk < CHUNKS; chunk++) {
        if (chunk * TILE >= u.v.columns) { break; }
        var values = mat4x4f();
        for (var j = 0; j < 4; j++) { values[j] = v4(keys[j], firstChannel + chunk * TILE + 4 * member); }
        sums[chunk] += weights * transpose(values);
      }
    }

    fn gather() -> bool {
      raiseTop(maxOverTeams(top));
      total = sumOverTeams(total);
      for (var c = 0; c < 4 * CHUNKS; c++) {
        if ((c >> 2) * TILE >= u.v.columns) { break; }
        sums[c >> 2][c & 3] = sumOverTeams(sums[c >> 2][c & 3]);
      }
      return team == 0;
    }`;
  return { name: 'few queries', rows: 4, chunks: mostChunks, code };
}
