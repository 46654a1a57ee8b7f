"""What every wing needs: input, arrays, threads, traced programs and private parts."""
