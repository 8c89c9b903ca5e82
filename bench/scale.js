import { median, printTable, ROUNDS, round, spawn } from "./measure.js";

/** Both sizes stay open, each in its process, and take turns. */
export async function scaling() {
  const sizes = [];
  for (const count of [100_000, 1_000_000]) {
    const worker = spawn("scale-worker.js", [count]);
    sizes.push({ ...worker, once: await worker.next(), rounds: [] });
  }
  for (let turn = 0; turn < ROUNDS; turn++) {
    for (const { child, next, rounds } of sizes) {
      child.send("round");
      rounds.push(await next());
    }
  }
  const [small, large] = sizes.map(({ child, once, rounds }) => {
    child.disconnect();
    const medians = Object.keys(rounds[0]).map((key) => [key, median(rounds.map((it) => it[key]))]);
    return { ...once, ...Object.fromEntries(medians) };
  });
  printTable(
    "Ten times the rows",
    ["", "100,000 rows", "1,000,000 rows"],
    Object.keys(small).map((key) => [
      key,
      round(small[key]),
      `${round(large[key])} (${round(large[key] / small[key])}×)`,
    ]),
  );
}

export async function memoryBound() {
  const lines = await spawn("memory-worker.js", [], ["--max-old-space-size=128"]).next();
  printTable(
    "A slow watcher under --max-old-space-size=128",
    ["", "events handled", "seconds", "peak heap, MB", "longest event-loop stall, ms"],
    lines,
  );
}
