# Prints 100 days of hourly readings of an imaginary pump, as CSV.

function noise() {
    seed = (seed * 16807) % 2147483647
    return 2 * seed / 2147483647 - 1
}

BEGIN {
    seed = 1
    print "time,flow,pressure,temperature"
    for (hour = 0; hour < 2400; hour++) {
        angle = 6.2831853 * hour / 24
        weather = 0.99 * weather + 0.4 * noise()
        flow = 420 + 90 * sin(angle) + 55 * sin(2 * angle + 1) + 6 * weather + 20 * noise()
        warmth = 0.85 * warmth + 0.15 * (flow - 420) / 12
        pressure = 5.2 - flow * flow / 130000 + 0.06 * noise()
        printf "day %d %02d:00,%.1f,%.3f,%.2f\n", hour / 24 + 1, hour % 24, flow, pressure,
            46 + warmth + 0.3 * weather + 0.2 * noise()
    }
}
