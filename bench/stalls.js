import { median, printTable, ROUNDS, round, scaled, spawn, whole } from "./measure.js";

/** Each run has a process, so that its heap holds nothing else. */
export async function stalls() {
  const [count, more] = [scaled(15_000), scaled(60_000)];
  const runs = [];
  for (let turn = 0; turn < Math.min(ROUNDS, 3); turn++)
    runs.push(await spawn("stalls-worker.js", [count]).next());
  const larger = await spawn("stalls-worker.js", [more]).next();
  printTable(
    `Reconciling ${whole(count)} Pods from a generator, with a watcher of whole rows`,
    [
      "",
      "seconds",
      "longest event-loop stall, ms",
      "peak heap, MB",
      `peak heap for ${whole(more)}, MB`,
    ],
    Object.keys(larger).map((title) => {
      const all = (key) => runs.map((run) => run[title][key]);
      const heap = median(all("heap"));
      return [
        title,
        round(median(all("took")) / 1000),
        round(Math.max(...all("stall"))),
        round(heap),
        `${round(larger[title].heap)} (${round(larger[title].heap / heap)}×)`,
      ];
    }),
  );
}
