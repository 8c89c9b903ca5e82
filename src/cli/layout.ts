// Shares a terminal's width among a table's columns.
export const GAP = 2;

export interface Claim {
  /** The width of the widest cell. */
  readonly wanted: number;
  /** With less than this, the column is not worth showing. */
  readonly least: number;
  /** Columns of a lower rank get all that they want first. */
  readonly rank: number;
}

/** A column that is left out gets 0. The last of the highest rank is the first to go. */
export function layOut(claims: readonly Claim[], room: number): number[] {
  const widths = claims.map(() => 0);
  const byRank = [...claims.entries()].sort(([, a], [, b]) => a.rank - b.rank);
  let left = room + GAP;
  for (const [at, { least }] of byRank) {
    const given = left > room ? Math.min(least, room) : least;
    if (given + GAP > left) break;
    widths[at] = given;
    left -= given + GAP;
  }
  for (const rank of new Set(byRank.map(([, claim]) => claim.rank))) {
    const peers = byRank.filter(([at, claim]) => claim.rank === rank && widths[at]);
    const widthOf = (at: number): number => widths[at] ?? 0;
    for (; left > 0; left--) {
      const short = peers.filter(([at, { wanted }]) => widthOf(at) < wanted).map(([at]) => at);
      const [narrowest] = short.sort((a, b) => widthOf(a) - widthOf(b));
      if (narrowest === undefined) break;
      widths[narrowest] = widthOf(narrowest) + 1;
    }
  }
  return widths;
}
