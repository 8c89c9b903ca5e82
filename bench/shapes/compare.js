// Times one shape on both tables, through the store and by hand, and checks every way's result.
import assert from "node:assert/strict";
import { median } from "../measure.js";
import { byHand } from "./by-hand.js";
import { Item } from "./items.js";

const WRITES = ["updateWhere", "deleteWhere", "reconcile"];
/** A run that takes this many budgets is not repeated. */
const SLOW = 10;
/** Milliseconds for one turn. */
const TURN = 1;
/** How often in a row each family of ways has been far behind. After twice it is not tried again. */
const losses = new Map();

function noteLosses(times) {
  for (const { way, took } of times) {
    const lost = took > 1 + 4 * times[0].took;
    if (way.family) losses.set(way.family, lost ? 1 + (losses.get(way.family) ?? 0) : 0);
  }
}

function throughStore({ call, term: { predicate }, sort, limit }, { rows, cursor }) {
  const options = { predicate, sort, ...(limit && { page: { limit } }) };
  const given = rows.slice(1);
  return {
    list: (db) => db.list(Item, options),
    find: (db) => [...db.find(Item, options)],
    page: (db) => db.page(Item, { predicate, sort, limit, after: cursor }).items,
    count: (db) => db.count(Item, predicate),
    updateWhere: (tx) => tx.updateWhere(Item, predicate, { cpu: 0 }),
    deleteWhere: (tx) => tx.deleteWhere(Item, predicate),
    reconcile: (tx) => tx.reconcile(Item, given, { predicate }),
  }[call];
}

function resultOf({ call }, { rows }) {
  if (call === "reconcile") return { created: 0, updated: 0, deleted: 1 };
  return call === "count" || WRITES.includes(call) ? rows.length : rows;
}

function timed(run, on) {
  const start = performance.now();
  const result = run(on);
  return { took: performance.now() - start, result };
}

/** Functions that make one timed run. A write is rolled back, so all find the same table. */
function runners(shape, fixture) {
  const { db, sqlite } = fixture;
  const expected = fixture.expect(shape);
  const result = JSON.stringify(resultOf(shape, expected));
  const writes = WRITES.includes(shape.call);
  const call = throughStore(shape, expected);
  return {
    size: expected.rows.length,
    check: (got, way) =>
      assert.equal(JSON.stringify(got), result, `${shape.title}: ${way} is wrong`),
    async ours() {
      if (!writes) return timed(call, db);
      const tx = await db.begin();
      try {
        return timed(call, tx);
      } finally {
        tx.end();
      }
    },
    hand(way) {
      const run = way.build(fixture, expected);
      if (!writes) return () => timed(run);
      return () => {
        sqlite.exec("BEGIN IMMEDIATE");
        try {
          return timed(run);
        } finally {
          sqlite.exec("ROLLBACK");
        }
      };
    },
  };
}

/** The median of the runs that fit the budget, after one that is checked and warms up. */
async function measure(once, check, budget, hopeless = SLOW * budget) {
  const { took, result } = await once();
  check(result);
  if (took > hopeless) return took;
  const samples = [];
  const until = performance.now() + budget;
  do samples.push((await once()).took);
  while (performance.now() < until || (samples.length < 3 && samples[0] < budget));
  return median(samples);
}

/**
 * For each table, `{ ours, hand, way }` with lists of times in milliseconds. The hand-written ways run on
 * the first table, and those that come near the best there go on to the next. With `rounds`, the
 * store and the best way then take turns on both tables, so that a slow spell weighs on all four.
 */
export async function compare(shape, fixtures, budget, rounds = 0) {
  let ways = [...byHand(shape, fixtures[0])].filter(({ family }) => !(losses.get(family) >= 2));
  const results = [];
  const rivals = [];
  for (const fixture of fixtures) {
    const { size, check, ours, hand } = runners(shape, fixture);
    assert(size > 0 && size === (results[0]?.size ?? size), `${shape.title}: the sizes differ`);
    const took = await measure(ours, (got) => check(got, "the store"), budget);
    const times = [];
    for (const way of ways) {
      const hopeless = Math.min(SLOW * budget, ...times.map((it) => 3 * it.took + budget / 2));
      const checked = (got) => check(got, way.name);
      times.push({ way, took: await measure(hand(way), checked, budget / 2, hopeless) });
    }
    const [best] = times.sort((a, b) => a.took - b.took);
    if (fixture === fixtures[0]) noteLosses(times);
    ways = times
      .filter((it) => it.took < 1.5 * best.took)
      .slice(0, 3)
      .map(({ way }) => way);
    results.push({
      count: fixture.count,
      size,
      ours: [took],
      hand: [best.took],
      way: best.way.name,
    });
    const result = results.at(-1);
    rivals.push([result.ours, ours], [result.hand, hand(best.way)]);
  }
  for (let round = 0; round < rounds; round++) {
    for (const [samples, run] of rivals) samples[round] = await measure(run, () => {}, TURN);
  }
  return results;
}
