import { fileURLToPath } from "node:url";
import { defineConfig } from "vitest/config";

const source = fileURLToPath(new URL("src", import.meta.url));

export default defineConfig({
  resolve: {
    alias: [{ find: /^modelwatch(\/\w+)?$/, replacement: `${source}$1/index.ts` }],
  },
  test: {
    include: ["test/**/*.test.ts"],
    maxWorkers: "100%",
    testTimeout: process.env.MODELWATCH_LONG ? 1_800_000 : 60_000,
    hookTimeout: 60_000,
  },
});
