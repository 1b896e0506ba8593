/** Rows and columns in a tile of a matrix product. */
export const productTile = 32;

interface Factor {
  /** A WGSL expression for the element in line `i` at depth `k`. */
  element: string;
  /** Whether memory is contiguous along `k`, so that neighbouring lanes should read along it. */
  alongDepth: string;
}

const stage = (tile: string, { element, alongDepth }: Factor): string => /* wgsl */ `
  fn stage_${tile}(first: i32, end: i32, start: i32, depth: i32) {
    for (var item = lane; item < 8 * depth; item += LANES) {
      let place = select(vec2i(item >> 3, item & 7), vec2i(item % depth, item / depth), ${alongDepth});
      let k = start + place.x;
      var four = vec4f();
      for (var n = 0; n < 4; n++) {
        let i = first + 4 * place.y + n;
        if (i < end) { four[n] = ${element}; }
      }
      ${tile}[9 * place.x + place.y] = four;
    }
  }`;

/**
 * Defines `tileProduct`, for the tile at `corner` of a result of `size`, over a range of depths. In what a lane gets,
 * `[j][i]` is row `4 · team + i` and column `4 · member + j`.
 */
export const tileProduct = (left: Factor, right: Factor): string => /* wgsl */ `
  const TILE = ${productTile};
  // A ninth vector in each line spreads the lines over the memory banks.
  var<workgroup> leftTile: array<vec4f, 9 * TILE>;
  var<workgroup> rightTile: array<vec4f, 9 * TILE>;
  ${stage('leftTile', left)}
  ${stage('rightTile', right)}

  fn cornerOf(tile: i32, size: vec2i) -> vec2i {
    let across = ceilDiv(size.y, TILE);
    return TILE * vec2i(tile / across, tile % across);
  }

  // The row and column of a lane's element [n & 3][n >> 2].
  fn placeOf(corner: vec2i, n: i32) -> vec2i { return corner + vec2i(4 * team + (n >> 2), 4 * member + (n & 3)); }

  fn tileProduct(corner: vec2i, size: vec2i, first: i32, end: i32) -> mat4x4f {
    var sums = mat4x4f();
    for (var start = first; start < end; start += TILE) {
      let depth = min(TILE, end - start);
      workgroupBarrier();
      stage_leftTile(corner.x, size.x, start, depth);
      stage_rightTile(corner.y, size.y, start, depth);
      workgroupBarrier();
      for (var k = 0; k < depth; k++) {
        let x = leftTile[9 * k + team];
        let y = rightTile[9 * k + member];
        sums += mat4x4f(x * y.x, x * y.y, x * y.z, x * y.w);
      }
    }
    return sums;
  }`;
