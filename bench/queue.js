import { median, printTable, ROUNDS, round, scaled, spawn, whole } from "./measure.js";

/** Each size of row has a process, so that its heap holds nothing else. */
export async function queue() {
  const count = scaled(100_000);
  const lines = [];
  // Parsing the large rows takes so long that one round is steady enough.
  for (const [size, rounds] of Object.entries({ small: Math.min(ROUNDS, 3), "7 KB": 1 })) {
    const runs = await spawn("queue-worker.js", [count, size, rounds]).next();
    const middle = (key) => round(median(runs.map((run) => run[key])));
    lines.push([size, middle("fromStart"), middle("fromQueue"), middle("bytes")]);
  }
  printTable(
    `A controller with empty work, over ${whole(count)} keys`,
    [
      "rows",
      "runs a second, from the call",
      "runs a second, once all wait",
      "heap for a waiting key, bytes",
    ],
    lines,
  );
}
