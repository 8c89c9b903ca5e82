// BENCH_SHAPES is a regular expression that chooses shapes by their descriptions.
import assert from "node:assert/strict";
import { median, printTable, round, scaled, whole } from "../measure.js";
import { SHAPES } from "./catalogue.js";
import { compare } from "./compare.js";
import { withFixture } from "./fixture.js";

const SIZES = [Math.max(scaled(10_000), 2000), Math.max(scaled(100_000), 20_000)];
/** Milliseconds. A query that is quicker has no ratio. */
const FLOOR = 0.1;
/** Milliseconds for each way of a shape. */
const BUDGET = 2;
const ROUNDS = 15;
const WORST = 10;

const ratioOf = (these, those) => median(these.map((it, turn) => it / those[turn]));
const shown = (times) => round(median(times));

const RATIOS = [
  {
    title: `${whole(SIZES[1])} rows over ${whole(SIZES[0])}`,
    target: 2,
    head: SIZES.map((size) => `${whole(size)} rows, ms`),
    of: ([small, large]) =>
      median(large.ours) > FLOOR
        ? [
            {
              ratio: ratioOf(large.ours, small.ours),
              cells: [shown(small.ours), shown(large.ours)],
            },
          ]
        : [],
  },
  {
    title: "modelwatch over the best hand-written SQL",
    target: 3,
    head: ["rows", "modelwatch, ms", "by hand, ms", "the best way"],
    of: (results) =>
      results
        .filter(({ ours }) => median(ours) > FLOOR)
        .map(({ count, ours, hand, way }) => ({
          ratio: ratioOf(ours, hand),
          cells: [whole(count), shown(ours), shown(hand), way],
        })),
  },
];

const worstFirst = (a, b) => b.ratio - a.ratio;

function ranked(results, { of }) {
  const worstOf = ([shape, result]) =>
    of(result)
      .sort(worstFirst)
      .slice(0, 1)
      .map((it) => ({ ...it, shape }));
  return [...results].flatMap(worstOf).sort(worstFirst);
}

async function measureAll(shapes, fixtures) {
  const results = new Map();
  for (const shape of shapes) results.set(shape, await compare(shape, fixtures, BUDGET));
  // The worst of so many short timings are partly noise, so they are taken again, in turns.
  const confirmed = new Set();
  const doubtful = (ratio) =>
    ranked(results, ratio).find(
      (it, place) => (place < WORST || it.ratio > ratio.target) && !confirmed.has(it.shape),
    )?.shape;
  const next = () => RATIOS.map(doubtful).find(Boolean);
  for (let shape = next(); shape; shape = next()) {
    results.set(shape, await compare(shape, fixtures, BUDGET, ROUNDS));
    confirmed.add(shape);
  }
  return results;
}

export async function queryShapes() {
  const chosen = new RegExp(process.env.BENCH_SHAPES ?? "");
  const shapes = SHAPES.filter(({ title }) => chosen.test(title));
  assert(shapes.length > 0, "BENCH_SHAPES matches no shape.");
  const results = await withFixture(SIZES[0], (small) =>
    withFixture(SIZES[1], (large) => measureAll(shapes, [small, large])),
  );
  const rankings = RATIOS.map((ratio) => ({ ...ratio, all: ranked(results, ratio) }));
  printTable(
    `${whole(shapes.length)} query shapes`,
    ["ratio", `shapes over ${FLOOR} ms`, "median", "worst", "target", "shapes over the target"],
    rankings.map(({ title, target, all }) => {
      const ratios = all.map(({ ratio }) => ratio);
      const summary = [median(ratios), ratios[0]].map((it) => (it ? `${round(it)}×` : "none"));
      const over = ratios.filter((it) => it > target);
      return [title, whole(all.length), ...summary, `${target}×`, whole(over.length)];
    }),
  );
  for (const { title, head, all } of rankings) {
    printTable(
      `The worst shapes: ${title}`,
      ["shape", "ratio", ...head],
      all
        .slice(0, WORST)
        .map(({ shape, ratio, cells }) => [`\`${shape.title}\``, `${round(ratio)}×`, ...cells]),
    );
  }
}
