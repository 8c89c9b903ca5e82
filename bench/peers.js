import { median, printTable, ROUNDS, round, spawn } from "./measure.js";

const ALL = [
  "modelwatch",
  "drizzle",
  "drizzle-prepared",
  "kysely",
  "typeorm",
  "tanstack",
  "tinybase",
];
const SUBJECTS = ["baseline", ...(process.env.BENCH_SUBJECTS?.split(",") ?? ALL)];

const WORKLOADS = {
  get: "get by key, µs",
  list: "list 100 rows by index, µs",
  load: "load 20,000 rows, ms",
  update: "one update after another, µs",
  together: "2,000 updates together, ms",
  cascade: "delete a host with 100 VMs, µs",
  size: "file after the load, MB",
};

/** Each subject has a process, so that none pays for another's heap. They take turns, round by round. */
export async function comparePeers(labelled) {
  const subjects = SUBJECTS.map((name) => ({
    ...spawn("subject.js", [name, labelled]),
    rounds: [],
  }));
  await Promise.all(subjects.map(({ next }) => next()));
  for (let turn = 0; turn <= ROUNDS; turn++) {
    for (const { child, next, rounds } of subjects) {
      child.send("round");
      const result = await next();
      if (turn > 0) rounds.push(result);
    }
  }
  for (const { child } of subjects) child.kill();

  // A ratio is taken within each round, so that a slow spell of the machine weighs on both sides.
  const rows = Object.entries(WORKLOADS).map(([key, title]) => {
    const [base, ...others] = subjects.map(({ rounds }) => rounds.map((it) => it[key]));
    const cell = (samples) =>
      `${round(median(samples))} (${round(median(samples.map((it, turn) => it / base[turn])))}×)`;
    return [title, round(median(base)), ...others.map(cell)];
  });
  printTable(
    labelled ? "Labelled rows with 5 KB of JSON" : "Small rows",
    ["workload", ...SUBJECTS],
    rows,
  );
}
