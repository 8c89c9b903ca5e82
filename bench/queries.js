import assert from "node:assert/strict";
import { Match } from "../dist/index.js";
import { inTurn, printTable, round, time, whole } from "./measure.js";
import { VMS, vm, vmModel, vms } from "./rows.js";
import { withStore } from "./watched.js";

export async function labelSearch() {
  const VM = vmModel(false, true);
  const count = 100_000;
  const labelled = (n) => ({
    ...vm(n),
    labels: { app: `app-${n % 1000}`, env: n % 7 ? "prod" : "test" },
  });
  await withStore(VM, count, async ({ db, settle }) => {
    await db.insertMany(
      VM,
      Array.from({ length: count }, (_, n) => labelled(n)),
    );
    await settle();
    const array = db.list(VM);
    const ways = [
      (app) => array.filter(({ labels }) => labels.app === app && labels.env === "prod"),
      (app) => db.list(VM, { predicate: Match({ app, env: "prod" }) }),
      (app) => db.list(VM, { predicate: Match({ env: "prod", app }) }),
    ];
    for (const way of ways) assert.deepEqual(way("app-3"), ways[0]("app-3"));
    const each = (way) => () =>
      time(() => {
        for (let n = 0; n < 200; n++) assert(way(`app-${n}`).length >= 85);
      }).then((total) => (1000 * total) / 200);
    const [filter, ...ours] = await inTurn(ways.map(each));
    printTable(
      "Match over 100,000 rows: a label on 100 of them, and one on 86%",
      ["array filter", "rare label first", "common label first"],
      [
        [
          `${round(filter)} µs`,
          ...ours.map((it) => `${round(it)} µs (${round(filter / it)}× faster)`),
        ],
      ],
    );
  });
}

export async function reconciling() {
  const lines = [];
  for (const large of [false, true]) {
    const VM = vmModel(large);
    const rows = [...vms(VMS, large)];
    let again;
    const loadThenReconcile = () =>
      withStore(VM, VMS, async ({ db, settle }) => {
        const load = await time(() => db.insertMany(VM, rows).then(settle));
        again = await time(() => db.reconcile(VM, rows).then(settle));
        assert.equal(await settle(), VMS);
        return load;
      });
    const [load, reconcile] = await inTurn([loadThenReconcile, () => again]);
    lines.push([
      large ? "7 KB" : "small",
      round(load),
      `${round(reconcile)} (${round(reconcile / load)}×)`,
    ]);
  }
  printTable(
    `Reconciling ${whole(VMS)} unchanged rows`,
    ["rows", "load, ms", "reconcile, ms"],
    lines,
  );
}
