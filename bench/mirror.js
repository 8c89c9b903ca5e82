import assert from "node:assert/strict";
import { once } from "node:events";
import { median, printTable, ROUNDS, round, scaled, spawn, whole, withFile } from "./measure.js";

const SUBJECTS = ["mirror", "informer"];
const HEAD = ["mirror", "makeInformer", "ratio"];

/** Each start has a process, and the server has another. */
export async function mirroring() {
  const count = scaled(15_000);
  const server = spawn("mirror-server.js", [count]);
  try {
    const url = await server.next();
    const run = async (subject, task, path) => {
      const { child, next } = spawn("mirror-worker.js", [subject, task, url, path, count]);
      const [result] = await Promise.all([next(), once(child, "exit")]);
      return result;
    };
    const rounds = { mirror: [], informer: [] };
    for (let turn = 0; turn < Math.min(ROUNDS, 3); turn++) {
      for (const subject of SUBJECTS) {
        await withFile(async (path) => {
          // An informer keeps nothing, so its restart is a cold start.
          const cold = subject === "mirror" && (await run(subject, "start", path));
          const again = await run(subject, "query", path);
          rounds[subject].push({ cold: cold || again, again });
        });
      }
    }
    printStarts(count, rounds);
    printQueries(rounds);
    const heaps = await withFile((path) => run("mirror", "relist", path));
    printTable(
      "The mirror's heap after each relist",
      ["relist", ...heaps.map((_, index) => index + 1)],
      [["MB", ...heaps.map(round)]],
    );
  } finally {
    server.child.kill();
  }
}

function compare(rounds, pick, summarise = median) {
  const [ours, theirs] = SUBJECTS.map((subject) => summarise(rounds[subject].map(pick)));
  return [ours, theirs, ours / theirs].map(round);
}

function printStarts(count, rounds) {
  const worst = (samples) => Math.max(...samples);
  printTable(
    `Mirroring ${whole(count)} Pods`,
    ["", ...HEAD],
    [
      ["cold start, seconds", ({ cold }) => cold.wall],
      ["cold start, CPU seconds", ({ cold }) => cold.cpu],
      ["peak RSS, MB", ({ cold }) => cold.rss],
      ["peak RSS above that of the loaded modules, MB", ({ cold }) => cold.addedRss],
      ["peak heap, MB", ({ cold }) => cold.heap],
      ["heap once synced, MB", ({ cold }) => cold.kept],
      ["restart until synced, seconds", ({ again }) => again.wall],
      [
        "longest event-loop stall, ms",
        ({ cold, again }) => worst([cold.stall, again.stall]),
        worst,
      ],
    ].map(([title, ...how]) => [title, ...compare(rounds, ...how)]),
  );
}

function printQueries(rounds) {
  printTable(
    "Selecting Pods by a label, ms",
    ["", "Pods", ...HEAD],
    Object.entries(rounds.mirror[0].again.queries).map(([title, { rows }]) => {
      assert.equal(rounds.informer[0].again.queries[title].rows, rows);
      return [title, whole(rows), ...compare(rounds, ({ again }) => again.queries[title].took)];
    }),
  );
}
