// Work whose cost should follow its own size, each at two sizes.
import assert from "node:assert/strict";
import { Eq, int, model, open, text } from "../dist/index.js";
import { inTurn, printTable, round, scaled, time, whole, withFile } from "./measure.js";
import { scattered, vmId } from "./rows.js";

const FILES = [scaled(10_000), scaled(100_000)];
const range = (length, item) => Array.from({ length }, (_, n) => item(n));

const Tree = model("Tree", {
  id: text("pk"),
  scope: text("index"),
  parent: text("fk(Tree +must +cascade)").nullable(),
});
const Slot = model("Slot", { id: text("pk"), place: int("unique") });
const Task = model("Task", { id: text("pk"), phase: text("index") });

const descendants = (count, parentOf) =>
  range(count, (n) => ({ id: vmId(n), scope: "rest", parent: n ? vmId(parentOf(n)) : null }));

// A case is given a size and `store`, which opens a new file, and returns a function that times one run.

async function twoRows(count, store) {
  const db = await store(
    Tree,
    descendants(count, (n) => n >> 1),
  );
  const predicate = Eq("scope", "pair");
  const pair = [
    { id: "child", scope: "pair", parent: "parent" },
    { id: "parent", scope: "pair", parent: null },
  ];
  return async () => {
    const took = await time(async () =>
      assert.equal((await db.reconcile(Tree, pair, { predicate })).created, 2),
    );
    await db.deleteWhere(Tree, predicate);
    return took;
  };
}

async function shift(count, store) {
  const shuffled = range(count, (n) => n).sort((a, b) => Math.sin(a * a) - Math.sin(b * b));
  const slots = (by) => shuffled.map((n) => ({ id: vmId(n), place: n + by }));
  const db = await store(Slot, slots(0));
  let by = 0;
  return () => {
    const rows = slots(++by);
    return time(async () => assert.equal((await db.reconcile(Slot, rows)).updated, count));
  };
}

async function cascade(depth, store) {
  const db = await store(Tree, []);
  return async () => {
    await db.insertMany(
      Tree,
      descendants(depth + 1, (n) => n - 1),
    );
    const took = await time(() => db.delete(Tree, vmId(0)));
    assert.equal(db.count(Tree), 0);
    return took;
  };
}

const opening = (again) => (count) => () =>
  withFile(async (path) => {
    const models = range(count, (n) =>
      model(`Kind${n}`, {
        id: text("pk"),
        name: text("index"),
        ...(n > 0 && { owner: text(`fk(Kind${n >> 1} +must +cascade)`) }),
      }),
    );
    if (again) await (await open(path, models)).close();
    let db;
    const took = await time(async () => {
      db = await open(path, models);
    });
    assert.equal(Object.keys(db.models).length, count);
    await db.close();
    return took;
  });

const paging = (options, share) => async (count, store) => {
  const task = (n) => ({ id: vmId(scattered(n, count)), phase: n % 2 ? "Running" : "Pending" });
  const db = await store(Task, range(count, task));
  return () =>
    time(() => {
      let [seen, after] = [0, undefined];
      do {
        const { items, next } = db.page(Task, { ...options, after });
        seen += items.length;
        after = next;
      } while (after);
      assert.equal(seen, count * share);
    });
};

/** The title, the sizes, whether the work grows with the size, and the case. */
const CASES = [
  ["a two-row reconcile, child first, with +must; rows in the file", FILES, false, twoRows],
  ["a reconcile that shifts a unique value; shuffled rows", [50, 500], true, shift],
  ["a cascade; depth", [99, 990], true, cascade],
  ["creating a file; models", [25, 250], true, opening(false)],
  ["reopening a file; models", [25, 250], true, opening(true)],
  ["every page, sorted by phase; rows", FILES, true, paging({ sort: ["phase"] }, 1)],
  ["every page, sorted by -phase; rows", FILES, true, paging({ sort: ["-phase"] }, 1)],
  [
    "every page of one phase; rows",
    FILES,
    true,
    paging({ predicate: Eq("phase", "Running") }, 0.5),
  ],
];

function withCase(setUp, size, work) {
  return withFile(async (path) => {
    let db;
    const store = async (M, rows) => {
      db = await open(path, [M]);
      await db.insertMany(M, rows);
      return db;
    };
    try {
      return await work(await setUp(size, store));
    } finally {
      await db?.close();
    }
  });
}

export async function growth() {
  const lines = [];
  for (const [title, sizes, grows, setUp] of CASES) {
    const [small, large] = await withCase(setUp, sizes[0], (first) =>
      withCase(setUp, sizes[1], (second) => inTurn([first, second])),
    );
    const ideal = grows ? sizes[1] / sizes[0] : 1;
    const ratio = `${round(large)} (${round(large / small)}×)`;
    lines.push([title, sizes.map(whole).join(" and "), round(small), ratio, `${round(ideal)}×`]);
  }
  printTable("Growth", ["work", "sizes", "small, ms", "large, ms", "the work grows"], lines);
}
